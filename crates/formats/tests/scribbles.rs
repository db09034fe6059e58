//! The decoders on damaged memory: they end, do not panic, and give only what is possible. `SEED`
//! varies the damage.

use rsync_posix_formats::toolkit::{
    self, Description, Error, Header, MAX_THREAD_ID, Shape, Thread, allocator, channel, queue,
    semset, waitable,
};
use rsync_posix_formats::watch::{self, Histogram, LockInfo, Region, Session, Table, Wait, mix};
use std::alloc::{Layout, alloc_zeroed};

struct Random(u64);

impl Random {
    fn new() -> Self {
        let seed = std::env::var("SEED").map(|seed| seed.parse().expect("SEED is a number"));
        Self(seed.unwrap_or(1))
    }

    fn wide(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        mix(0, self.0)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.wide() as usize % bound
    }

    /// Mostly small, since small numbers get past more checks.
    fn word(&mut self) -> u32 {
        match self.below(8) {
            0 => u32::MAX,
            1 => self.wide() as u32,
            2 => self.below(40_000) as u32,
            _ => self.below(4) as u32,
        }
    }
}

/// Shows `check` the descriptions of an object that has had words overwritten near `parts`.
fn scribble(shape: Shape, parts: &[usize], check: impl Fn(Description)) {
    let header = Header {
        shape,
        pid_namespace: 0,
    };
    let mut bytes = vec![0; header.described_length()];
    bytes[..Header::SIZE].copy_from_slice(&header.encode());
    let (mut random, mut described, mut refused) = (Random::new(), 0, 0);
    for _ in 0..3000 {
        let spans = parts.iter().map(|&part| part..part + 256);
        spans.for_each(|span| bytes[span].fill(0));
        // A cell counts unless it was changed in the open transaction.
        bytes[queue::CORE.offset + 40] = 9;
        for _ in 0..1 << random.below(8) {
            let at = parts[random.below(parts.len())] + 4 * random.below(64);
            bytes[at..at + 4].copy_from_slice(&random.word().to_le_bytes());
        }
        match toolkit::describe(&bytes) {
            Ok(description) => {
                check(description);
                described += 1;
            }
            Err(error) => {
                assert_eq!(error, Error::Damaged);
                refused += 1;
            }
        }
    }
    assert!(described > 100 && refused > 100, "{described} {refused}");
}

fn is_possible(thread: Thread) -> bool {
    (1..=MAX_THREAD_ID).contains(&thread.tid) && thread.pid <= MAX_THREAD_ID
}

const QUEUE: [usize; 3] = [
    queue::CORE.offset,
    queue::STATE.offset,
    queue::WAITERS.offset,
];

#[test]
fn semaphore_sets() {
    let layout = semset::Layout { count: 3 };
    let parts = [&QUEUE[..], &[layout.values().offset]].concat();
    scribble(Shape::SemaphoreSet(layout), &parts, |description| {
        let Description::SemaphoreSet(set) = description else {
            panic!("another family");
        };
        assert_eq!(set.values().filter(|&value| value <= 32_767).count(), 3);
        assert!(
            set.waiters()
                .all(|one| one.semaphore < 3 && is_possible(one.thread))
        );
        assert!(
            set.adjustments()
                .all(|one| one.semaphore < 3 && one.amount.unsigned_abs() <= 32_768)
        );
    });
}

#[test]
fn waitable_objects() {
    use waitable::Kind::*;
    let manual_reset = false;
    let kinds = [
        (Mutex, 1),
        (Semaphore { maximum: 2 }, 2 + queue::WAITERS.count as u32),
        (Event { manual_reset }, 1),
        (Timer { manual_reset }, 1),
    ];
    for (kind, most) in kinds {
        scribble(Shape::Waitable(kind), &QUEUE, |description| {
            let Description::Waitable(object) = description else {
                panic!("another family");
            };
            assert!(object.value() <= most);
            assert!(
                object
                    .owner()
                    .is_none_or(|(owner, _)| kind == Mutex && is_possible(owner))
            );
            assert!(!object.is_abandoned() || kind == Mutex);
            assert!(object.schedule().is_none() || kind == Timer { manual_reset });
            assert!(object.waiters().all(|one| is_possible(one.thread)));
        });
    }
}

#[test]
fn channels() {
    let layout = channel::Layout::new(4, 8).unwrap();
    let parts = [channel::STATE.offset, channel::CALLS.offset];
    scribble(Shape::Channel(layout), &parts, |description| {
        let Description::Channel(channel) = description else {
            panic!("another family");
        };
        assert!(channel.queued() <= 4);
        for call in channel.calls() {
            assert!(is_possible(call.caller) && call.server.is_none_or(is_possible));
        }
    });
}

#[test]
fn allocators() {
    let layout = allocator::Layout { kinds: 2 };
    let parts = [&QUEUE[..], &[layout.totals().offset]].concat();
    scribble(Shape::Allocator(layout), &parts, |description| {
        let Description::Allocator(view) = description else {
            panic!("another family");
        };
        let fits = |(units, total): (u32, u32)| units <= total;
        assert_eq!(view.available().count(), 2);
        assert!(view.available().zip(view.totals()).all(fits));
        for client in view.clients() {
            assert!(client.held().zip(view.totals()).all(fits));
        }
        for (thread, client) in view.waiters() {
            assert!(is_possible(thread) && client.wanted().count() == 2);
        }
    });
}

/// A header is believed once its checksum fits, so its parameters must be checked too.
#[test]
fn headers_with_any_parameters() {
    let (mut random, mut accepted) = (Random::new(), 0);
    for _ in 0..20_000 {
        let (first, second) = (random.word(), random.word());
        let shape = match random.below(4) {
            0 => Shape::SemaphoreSet(semset::Layout { count: first }),
            1 => Shape::Waitable(waitable::Kind::Semaphore { maximum: first }),
            2 => Shape::Allocator(allocator::Layout { kinds: first }),
            _ => Shape::Channel(channel::Layout {
                capacity: first,
                message_size: second,
            }),
        };
        let header = Header {
            shape,
            pid_namespace: random.wide(),
        };
        if let Ok(decoded) = Header::decode(&header.encode()) {
            assert_eq!(decoded, header);
            assert!(first != 0 && header.described_length() < 3 << 20);
            assert!((header.described_length()..3 << 30).contains(&shape.file_length()));
            accepted += 1;
        }
    }
    assert!((1000..19_000).contains(&accepted));
}

/// Overwrites `count` words among the first `bytes` of `part`.
///
/// # Safety
/// `T` is made of atomic integers.
unsafe fn overwrite<T>(part: &T, bytes: usize, count: usize, random: &mut Random) {
    let words = std::ptr::from_ref(part).cast::<watch::U32>();
    for _ in 0..count {
        // SAFETY: the word is inside `part`, and any value will do there.
        unsafe { &*words.add(random.below(size_of::<T>().min(bytes) / 4)) }.set(random.word());
    }
}

fn zeroed<T>() -> Box<T> {
    // SAFETY: the callers' types are made of integers.
    unsafe { Box::from_raw(alloc_zeroed(Layout::new::<T>()).cast()) }
}

#[test]
fn watch_tables() {
    let mut random = Random::new();
    for _ in 0..5000 {
        let table = zeroed::<Table<watch::U64, 8>>();
        // SAFETY: it is made of atomics.
        unsafe { overwrite(&*table, usize::MAX, 1 << random.below(7), &mut random) };
        for key in 0..10 {
            let id = table.find_or_insert(mix(0, key), |value| value.set(key));
            assert!(id <= 8 && table.get(id).is_some() == (id != 0));
        }
        assert!(table.iter().all(|(id, _)| table.get(id).is_some()));
        assert!(table.extent().len() <= size_of_val(&*table));
    }
}

#[test]
fn watch_regions() {
    let (mut random, region) = (Random::new(), zeroed::<Region>());
    let start = std::ptr::from_ref(&*region).addr();
    let dependency = zeroed::<watch::Dependency>();
    let stack = region.stacks.find_or_insert(1, |_| {});
    for _ in 0..1000 {
        // SAFETY: every part is made of atomics.
        unsafe {
            overwrite(&region.header, 64, 4, &mut random);
            overwrite(&region.header.executable, usize::MAX, 16, &mut random);
            overwrite(&region.locks, usize::MAX, 256, &mut random);
            overwrite(&region.modules, 16, 1, &mut random);
            overwrite(&region.stacks, 16, 1, &mut random);
            overwrite(
                region.stacks.get(stack).unwrap(),
                usize::MAX,
                4,
                &mut random,
            );
            overwrite(&region.threads[0], 512, 16, &mut random);
            overwrite(&*dependency, usize::MAX, 4, &mut random);
        }
        for extent in region.deadlock_extents() {
            assert!(start <= extent.start && extent.start <= extent.end);
            assert!(extent.end <= start + size_of::<Region>());
        }
        assert!(region.threads().len() <= watch::MAX_THREADS);
        assert!(region.header.executable.bytes().all(|byte| byte != 0));
        assert!(region.frames(random.word()).count() <= watch::MAX_FRAMES);
        let held = region.held_by(&dependency).len();
        assert!(held == 0 || held == dependency.held_count.get() as usize);
        let thread = &region.threads[0];
        assert!(thread.unreleased().count() <= watch::MAX_HOLDS);
        for claim in thread.unreleased() {
            assert!(
                claim
                    .kind()
                    .is_none_or(|kind| kind as u32 == claim.kind.get())
            );
        }
        assert!(
            thread
                .wait
                .read()
                .is_none_or(|wait| wait.sequence < 1 << 55)
        );
        let address = random.wide() | 1;
        region.locks.put(address, LockInfo::default());
        assert_eq!(region.locks.get(address), Some(LockInfo::default()));
    }
}

#[test]
fn watch_words() {
    let mut random = Random::new();
    for _ in 0..20_000 {
        let words = [(); Wait::WORDS].map(|()| random.wide() >> random.below(64));
        let kind = Wait::decode(words).map(|wait| wait.kind as u64);
        assert_eq!(
            kind,
            Some(words[1] & 0xff).filter(|kind| (1..=16).contains(kind))
        );
        let ticks = Histogram::ticks_of(Histogram::bucket_of(words[0]));
        assert!(ticks.contains(&words[0]) || words[0] >= 1 << 45);
        let runner = watch::objects::once_runner(words[2] as u32);
        let owner = watch::objects::thread_in(words[3] as u32);
        assert!(
            runner
                .iter()
                .chain(&owner)
                .all(|id| (1..=MAX_THREAD_ID).contains(id))
        );

        let mut text = *b"check:12:345:6789";
        text[random.below(text.len())] = random.wide() as u8;
        if let Some(session) = Session::parse(&text) {
            assert_eq!(
                Session::parse(session.to_string().as_bytes()),
                Some(session)
            );
        }
    }
}
