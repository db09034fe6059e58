//! What a child of `fork` can tell of a lock that was held when it was made.
//!
//! The parent's region has moved on by the time that the child waits. Private memory has not: it
//! was copied together with the lock. Relaxed: the child reads what was frozen at the fork.

use super::attach;
use super::object;
use super::watcher::Watcher;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use rsync_posix_formats::watch::{Bequest, Id, Kind, Thread};

const STACK_BITS: u32 = 16;

/// By thread id and number of locks held: the address and the stack of the latest request. It is
/// written before the lock is taken, since a fork can fall between the taking and any record of it.
static REQUESTS: [[AtomicU64; 8]; 512] = [const { [const { AtomicU64::new(0) }; _] }; _];

/// The attachment that the fork below has left.
static FORKED_FROM: AtomicU8 = AtomicU8::new(0);
/// The id that the thread had which made the call; 0 if it had recorded nothing.
static FORKER: AtomicU32 = AtomicU32::new(0);
const UNKNOWN: u32 = u32::MAX;
/// With room for glibc's own frames.
static FORK_STACK: [AtomicU64; 8] = [const { AtomicU64::new(0) }; _];

fn requests_of(tid: u32) -> &'static [AtomicU64] {
    &REQUESTS[tid as usize % REQUESTS.len()]
}

#[inline(always)]
pub fn note_request(thread: &Thread, address: u64, stack: Id) {
    if let Some(place) = requests_of(thread.who.tid.get()).get(thread.top.get() as usize) {
        place.store(address << STACK_BITS | u64::from(stack), Relaxed);
    }
}

pub fn install_handler() {
    // SAFETY: the library is never unloaded.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// Does not attach, since most children only call `exec`.
extern "C" fn in_child() {
    let (Some(settings), Some((region, number))) = (attach::settings(), attach::latest()) else {
        return;
    };
    // Of a daemon's two forks, it is the first that leaves the threads behind.
    if FORKED_FROM.load(Relaxed) == number && attach::number().is_none() {
        return;
    }
    let forker = match attach::number() {
        // An earlier handler has taken a lock, and the thread has a new record.
        Some(_) => UNKNOWN,
        None => {
            FORKED_FROM.store(number, Relaxed);
            Watcher::record_in(region, number).map_or(0, |it| it.who.tid.get())
        }
    };
    FORKER.store(forker, Relaxed);
    let mut frames = [0; FORK_STACK.len()];
    (settings.unwinder).walk_from_here(&mut frames, FORK_STACK.len());
    for (place, frame) in FORK_STACK.iter().zip(frames) {
        place.store(frame, Relaxed);
    }
}

impl Watcher {
    /// The thread is about to wait. A reader must judge whether the holder is still the parent's.
    pub fn note_bequest(self, kind: Kind, address: u64) {
        let Some(parent) = attach::inherited() else {
            return;
        };
        let owner = object::owner(kind, address);
        let taking = |thread: &'static Thread| {
            let stack = match owner {
                Some(owner) if owner != thread.who.tid.get() => return None,
                Some(owner) => {
                    let mut requests = requests_of(owner).iter().map(|it| it.load(Relaxed));
                    let request = requests.find(|it| it >> STACK_BITS == address);
                    request.map_or(0, |it| it as u16).into()
                }
                // The lock names nobody, so only a thread that holds it still can be found.
                None => {
                    let mut claims = thread.holds().map(|hold| &hold.claim);
                    claims.find(|it| it.address.get() == address)?.stack.get()
                }
            };
            Some((&thread.who, stack))
        };
        let may_be_held = kind.nests() || kind == Kind::Semaphore;
        let mut threads = parent.threads().iter().take_while(|_| may_be_held);
        let Some((holder, stack)) = threads.find_map(taking) else {
            return;
        };
        (self.region.bequests).find_or_insert(Bequest::key(address), |bequest| {
            let (tid, forker) = (holder.tid.get(), FORKER.load(Relaxed));
            bequest.holder.tid.set(tid);
            bequest.holder.name.set(holder.name.bytes());
            bequest.parent.set(parent.header.pid.get());
            bequest.taken.set(self.inherited_stack(parent, stack));
            for (place, frame) in bequest.fork.iter().zip(&FORK_STACK) {
                place.set(frame.load(Relaxed));
            }
            (bequest.is_left_behind).set((forker != UNKNOWN && forker != tid).into());
        });
    }
}
