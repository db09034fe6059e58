//! One look at one process.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use rsync_posix_formats::watch::objects::{self, MutexKind};
use rsync_posix_formats::watch::{Kind, LockInfo, Thread, Waiting};

use crate::discover;
use crate::memory::Memory;
use crate::module::Module;
use crate::procfs::{self, FileId, FutexSleep, Mapping, Pid, Status};
use crate::recording::Recording;

/// Names an object across processes, which may map it at different addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Place {
    Private { pid: Pid, address: u64 },
    Shared { file: FileId, offset: u64 },
}

pub struct Process {
    pub pid: Pid,
    /// The live threads, in order, without the library's own.
    pub threads: Vec<Pid>,
    pub waits: BTreeMap<Pid, Waiting>,
    pub recording: Option<Rc<Recording>>,
    /// Whether the library has left any trace in it.
    pub has_records: bool,
    /// A thread through which to read: the leader may have ended.
    reader: Pid,
    memory: Memory,
    /// What has been read, so that a look is consistent, and can be told after the process's end.
    fields: RefCell<BTreeMap<u64, Option<u32>>>,
    maps: OnceCell<Rc<[Mapping]>>,
    modules: OnceCell<Rc<[Module]>>,
    control_blocks: OnceCell<Vec<(u64, Pid)>>,
    /// From the ids in the process's own PID namespace to ours, if that is another.
    foreign_ids: OnceCell<Option<Vec<(Pid, Pid)>>>,
}

impl Process {
    /// Takes the waits from `recording`, or else finds them in the process's memory.
    pub fn open(pid: Pid, recording: Option<Rc<Recording>>) -> io::Result<Self> {
        let threads = procfs::live_threads(pid);
        let reader = *threads.first().ok_or(io::ErrorKind::NotFound)?;
        let mut process = Self {
            pid,
            threads,
            waits: BTreeMap::default(),
            has_records: recording.is_some(),
            recording,
            reader,
            memory: Memory::open(pid, reader)?,
            fields: RefCell::default(),
            maps: OnceCell::new(),
            modules: OnceCell::new(),
            control_blocks: OnceCell::new(),
            foreign_ids: OnceCell::new(),
        };
        let waits = if let Some(recording) = &process.recording {
            let wait = |thread: &Thread| Some((thread.who.tid.get(), thread.wait.read()?));
            recording.threads().iter().filter_map(wait).collect()
        } else {
            let waits = discover::waits(&process.memory, process.maps(), &process.threads);
            process.has_records = waits.is_some();
            process.recording =
                discover::recording(&process.memory, process.maps(), pid).map(Rc::new);
            waits.unwrap_or_default()
        };
        for ours in process
            .recording
            .iter()
            .flat_map(|it| &it.header.own_threads)
        {
            process.threads.retain(|&tid| tid != ours.get());
        }
        process.waits = waits
            .into_iter()
            .filter(|&(tid, _)| process.has_thread(tid))
            .collect();
        Ok(process)
    }

    pub fn has_thread(&self, tid: Pid) -> bool {
        self.threads.binary_search(&tid).is_ok()
    }

    /// Our id for the thread that the process calls `own_id`, if that is one of its own.
    pub fn thread_called(&self, own_id: Pid) -> Option<Pid> {
        match self.foreign_ids() {
            Some(ids) => ids.iter().find(|ids| ids.0 == own_id).map(|ids| ids.1),
            None => self.has_thread(own_id).then_some(own_id),
        }
    }

    pub fn foreign_ids(&self) -> Option<&[(Pid, Pid)]> {
        let pair = |&tid: &Pid| Some((Status::of(tid)?.own_id()?, tid));
        let is_foreign = || !procfs::shares_namespace(self.reader, "pid");
        let ids = || is_foreign().then(|| self.threads.iter().filter_map(pair).collect());
        self.foreign_ids.get_or_init(ids).as_deref()
    }

    pub fn read_u32(&self, address: u64) -> Option<u32> {
        *self.fields.borrow_mut().entry(address).or_insert_with(|| {
            let mut bytes = [0; 4];
            self.memory.read(&mut bytes, address)?;
            Some(u32::from_ne_bytes(bytes))
        })
    }

    pub fn read_u64(&self, address: u64) -> Option<u64> {
        self.memory.words(address).map(|[word]| word)
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    pub fn maps(&self) -> &[Mapping] {
        self.maps.get_or_init(|| Mapping::all(self.reader).into())
    }

    pub fn mapping_at(&self, address: u64) -> Option<&Mapping> {
        let maps = self.maps();
        let mapping = maps.get(maps.partition_point(|it| it.addresses.end <= address))?;
        mapping.addresses.contains(&address).then_some(mapping)
    }

    pub fn modules(&self) -> &[Module] {
        let find = || discover::modules(&self.memory, self.maps(), self.reader).into();
        self.modules.get_or_init(find)
    }

    pub fn module_at(&self, address: u64) -> Option<&Module> {
        let mut all = self.modules().iter();
        all.find(|module| module.addresses.contains(&address))
    }

    /// Takes the mappings and modules of an earlier look, where this one has not read its own.
    pub fn inherit_layout(&self, earlier: &Self) {
        if let (Some(maps), Some(modules)) = (earlier.maps.get(), earlier.modules.get()) {
            self.maps.get_or_init(|| maps.clone());
            self.modules.get_or_init(|| modules.clone());
        }
    }

    pub fn place_of(&self, address: u64) -> Place {
        match self.mapping_at(address) {
            Some(Mapping {
                shared: true,
                file,
                offset,
                addresses,
                ..
            }) => Place::Shared {
                file: *file,
                offset: offset + (address - addresses.start),
            },
            _ => Place::Private {
                pid: self.pid,
                address,
            },
        }
    }

    /// Every address at which this process has the object at `place`.
    pub fn addresses_of(&self, place: Place) -> Vec<u64> {
        match place {
            Place::Private { pid, address } => {
                (pid == self.pid).then_some(address).into_iter().collect()
            }
            Place::Shared { file, offset } => {
                let address = |mapping: &Mapping| {
                    let address = mapping
                        .addresses
                        .start
                        .checked_add(offset.checked_sub(mapping.offset)?)?;
                    mapping.addresses.contains(&address).then_some(address)
                };
                self.maps()
                    .iter()
                    .filter(|it| it.shared && it.file == file)
                    .filter_map(address)
                    .collect()
            }
        }
    }

    /// The kind of the mutex at `address`, if `kind` says that it is one.
    pub fn mutex_kind(&self, kind: Kind, address: u64) -> Option<MutexKind> {
        let field = || self.read_u32(address + objects::MUTEX_KIND);
        (kind == Kind::Mutex).then(field)?.map(MutexKind)
    }

    /// What is recorded of the object at `address`, unless that was an earlier one: a `std::mutex`
    /// comes and goes without a call.
    pub fn lock_info(&self, kind: Kind, address: u64) -> Option<LockInfo> {
        let info = self.recording.as_ref()?.locks.get(address)?;
        let offset = match (kind.object(), self.mutex_kind(kind, address)) {
            (Kind::Mutex, Some(it)) if !it.is_robust() => objects::MUTEX_SERIAL,
            (Kind::WriteLock, _) => objects::RWLOCK_SERIAL,
            _ => return Some(info),
        };
        let serial = self.read_u32(address + offset);
        serial.is_none_or(|it| it == info.serial).then_some(info)
    }

    /// Whether a thread's recorded wait is real. It is not if the thread has been woken, is in a
    /// signal handler, or has left the wait by `longjmp`.
    pub fn is_in_wait(&self, tid: Pid) -> bool {
        self.waits.get(&tid).is_some_and(|wait| {
            let spins = matches!(wait.kind, Kind::Spinlock | Kind::Lock);
            let library = self.module_at(wait.registers.pc);
            let is_ours = |pc| library.is_none_or(|it| it.addresses.contains(&pc));
            // An object of glibc's is waited for in glibc. None is longer than a rwlock.
            let is_on_the_object = |word: u64| {
                let reach = size_of::<libc::pthread_rwlock_t>() as u64;
                word.wrapping_sub(wait.address) < reach || word == wait.retakes
            };
            (spins && procfs::stat(tid).is_some_and(|stat| !stat.is_stopped()))
                || FutexSleep::of(tid).map_or_else(
                    || matches!(self.memory, Memory::Own(_)) && procfs::is_in_some_futex(tid),
                    |sleep| is_ours(sleep.pc) || is_on_the_object(sleep.word),
                )
        })
    }

    /// The thread that `tid` sleeps for in `pthread_join`, with no deadline.
    pub fn joined_by(&self, tid: Pid) -> Option<Pid> {
        self.owner_of(FutexSleep::of(tid).filter(|sleep| !sleep.timed)?.word)
    }

    /// The thread in whose control block `word` lies.
    pub fn owner_of(&self, word: u64) -> Option<Pid> {
        const REACH: u64 = 512;
        let block = |&tid: &Pid| Some((procfs::control_block(tid)?, tid));
        let blocks = self
            .control_blocks
            .get_or_init(|| self.threads.iter().filter_map(block).collect());
        blocks
            .iter()
            .find(|(block, _)| block.abs_diff(word) < REACH)
            .map(|&(_, tid)| tid)
    }
}
