//! Which processes share a pipe, a file's locks or some memory.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::c_int;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rsync_posix_detector::Pid;
use rsync_posix_detector::blocked::Descriptor;
use rsync_posix_detector::procfs::{self, FileId, Mapping};
use rsync_posix_detector::report::Lock;
use rsync_posix_formats::watch::Kind;

use super::family::Family;
use crate::sys;

/// What a process has open or mapped.
pub struct Belongings {
    /// A thread through which to read: the leader may have ended.
    pub reader: Pid,
    pub descriptors: Vec<(c_int, PathBuf)>,
    anonymous_memory: std::cell::OnceCell<Vec<FileId>>,
    shares_all_memory: std::cell::OnceCell<bool>,
    is_receiving: std::cell::OnceCell<bool>,
    is_forbidden: bool,
    expires: Instant,
}

impl Belongings {
    fn of(pid: Pid) -> Self {
        let is_leader_alive = procfs::stat(pid).is_some_and(|it| !it.is_zombie());
        let other = || procfs::live_threads(pid).first().copied();
        let reader = if is_leader_alive { None } else { other() }.unwrap_or(pid);
        let mut descriptors = Vec::new();
        let listing = fs::read_dir(format!("/proc/{reader}/fd")).and_then(|entries| {
            for entry in entries.flatten() {
                let number = entry.file_name().to_str().and_then(|it| it.parse().ok());
                match fs::read_link(entry.path()) {
                    Err(error) if error.kind() == ErrorKind::PermissionDenied => return Err(error),
                    target => descriptors.extend(number.zip(target.ok())),
                }
            }
            Ok(())
        });
        let is_denied = listing.is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
        // A server with many sockets is slow to list.
        let lifetime = Duration::from_millis(150 + 2 * descriptors.len() as u64);
        Self {
            reader,
            descriptors,
            anonymous_memory: Default::default(),
            shares_all_memory: Default::default(),
            is_receiving: Default::default(),
            is_forbidden: is_denied && !procfs::has_process_ended(pid),
            expires: Instant::now() + lifetime,
        }
    }

    /// Whether descriptors wait in one of its sockets. Nothing tells what they are of.
    fn is_receiving(&self) -> bool {
        let has_some = |(number, target): &(c_int, PathBuf)| {
            target.to_string_lossy().starts_with("socket:")
                && Info::of(self.reader, *number).number("scm_fds", 10) > Some(0)
        };
        *(self.is_receiving).get_or_init(|| self.descriptors.iter().any(has_some))
    }

    fn maps(&self, memory: FileId) -> bool {
        let find = || {
            let shared = Mapping::all(self.reader).into_iter().filter(|it| it.shared);
            let anonymous = shared.filter(|it| {
                it.deleted
                    && (it.path == Path::new("/dev/zero") || is_unlinked_semaphore(it, self.reader))
            });
            anonymous.map(|it| it.file).collect()
        };
        self.anonymous_memory.get_or_init(find).contains(&memory)
    }
}

/// The processes that are looked at. As a rule only they are asked what they have open, and all
/// the others only before a verdict.
#[derive(Clone, Default)]
pub struct Circle {
    pub family: RefCell<Family>,
    /// Others that have turned out to matter.
    pub acquaintances: RefCell<BTreeSet<Pid>>,
    everyone: RefCell<Option<Rc<[Pid]>>>,
    belongings: RefCell<BTreeMap<Pid, Rc<Belongings>>>,
    is_wide: Cell<bool>,
}

impl Circle {
    pub fn widen(&self) {
        self.is_wide.set(true);
        self.everyone.take();
        self.belongings.take();
    }

    pub fn narrow(&self) {
        self.is_wide.set(false);
        let now = Instant::now();
        (self.belongings.borrow_mut()).retain(|_, it| it.expires > now);
        (self.acquaintances.borrow_mut()).retain(|&pid| !procfs::has_process_ended(pid));
    }

    pub fn is_wide(&self) -> bool {
        self.is_wide.get()
    }

    pub fn members(&self) -> Vec<Pid> {
        let mut members = self.family.borrow().members.clone();
        members.extend(self.acquaintances.borrow().iter());
        members
    }

    pub fn meet(&self, pid: Pid) {
        if !self.family.borrow().children.contains_key(&pid) {
            self.acquaintances.borrow_mut().insert(pid);
        }
    }

    fn belongings(&self, pid: Pid) -> Rc<Belongings> {
        let mut known = self.belongings.borrow_mut();
        let list = || Rc::new(Belongings::of(pid));
        known.entry(pid).or_insert_with(list).clone()
    }

    pub fn candidates(&self) -> impl Iterator<Item = (Pid, Rc<Belongings>)> {
        let pids = if self.is_wide() {
            let mut everyone = self.everyone.borrow_mut();
            (everyone.get_or_insert_with(|| procfs::numbered("/proc").into())).to_vec()
        } else {
            self.members()
        };
        pids.into_iter().map(|pid| (pid, self.belongings(pid)))
    }

    /// Whether a process that we may not read could have inherited what `holders` have, or have
    /// passed it down to them by `fork`; or a descriptor of it may be on its way through a socket.
    pub fn may_hide_more(&self, holders: &[Pid]) -> bool {
        let forked = holders.iter().filter_map(|&pid| procfs::stat(pid));
        let parents = forked.filter(|it| it.is_fork() && it.parent > 1);
        let family = self.family.borrow().members.clone();
        let mut relatives = family.into_iter().chain(parents.map(|it| it.parent));
        // Costly, so asked only before a verdict.
        let is_receiving = |pid| self.is_wide() && self.belongings(pid).is_receiving();
        holders.is_empty()
            || relatives.any(|pid| self.belongings(pid).is_forbidden || is_receiving(pid))
    }

    /// Whether a parent, child or sibling has the same memory, as after `clone(CLONE_VM)`.
    pub fn shares_all_memory(&self, pid: Pid) -> bool {
        let find = || {
            let parent = procfs::stat(pid).map_or(0, |it| it.parent);
            let family = self.family.borrow();
            let near = [pid, parent].map(|it| family.children.get(&it));
            let mut others = near.into_iter().flatten().flatten().chain([&parent]);
            others.any(|&it| it != pid && sys::is_same_address_space(pid, it) == Some(true))
        };
        *self.belongings(pid).shares_all_memory.get_or_init(find)
    }

    /// Only anonymous memory, or a named semaphore that has lost its name, has a closed set of users.
    pub fn sharers(&self, memory: FileId) -> Option<Vec<Pid>> {
        let users = self.candidates().filter(|(_, it)| it.maps(memory));
        let users: Vec<Pid> = users.map(|it| it.0).collect();
        (!self.may_hide_more(&users)).then_some(users)
    }

    /// The wait of thread `tid` to read or write descriptor `number`, if that is a pipe.
    pub fn pipe(&self, tid: Pid, number: c_int, side: Kind) -> Option<Descriptor> {
        let link = format!("/proc/{tid}/fd/{number}");
        let target = fs::read_link(&link).ok()?;
        let is_named = target.is_absolute();
        // The number may have been closed and used again since the call began.
        let place = procfs::read(tid, "wchan").unwrap_or_default();
        let is_pipe = (place.contains("pipe") || place.len() <= 1)
            && match is_named {
                true => fs::metadata(&link).ok()?.file_type().is_fifo(),
                false => target.to_str()?.starts_with("pipe:"),
            };
        if !is_pipe {
            return None;
        }
        let own_end = if side == Kind::ReadLock {
            libc::O_RDONLY
        } else {
            libc::O_WRONLY
        };
        let has_other_end = |it: &Belongings| {
            let mut same = it
                .descriptors
                .iter()
                .filter(|it| it.1.as_os_str() == target.as_os_str());
            same.any(|(number, _)| {
                let flags = Info::of(it.reader, *number).number("flags", 8);
                flags.is_some_and(|flags| flags as c_int & libc::O_ACCMODE != own_end)
            })
        };
        let peers = self.candidates().filter(|(_, it)| has_other_end(it));
        let peers: Vec<Pid> = peers.map(|it| it.0).collect();
        let id = target.to_string_lossy().into_owned();
        Some(Descriptor {
            lock: Lock {
                location: format!("descriptor {number} ({id})"),
                id,
                kind: Kind::Pipe,
                name: None,
                class: None,
                scope: None,
                origin: None,
            },
            side,
            is_open_to_others: is_named || self.may_hide_more(&peers),
            groups: vec![peers],
        })
    }
}

/// A descriptor's `fdinfo` file.
pub struct Info(String);

impl Info {
    pub fn of(tid: Pid, number: c_int) -> Self {
        Self(procfs::read(tid, &format!("fdinfo/{number}")).unwrap_or_default())
    }

    pub fn values(&self, field: &str) -> impl Iterator<Item = &str> {
        let lines = self.0.lines();
        lines.filter_map(move |line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim()))
    }

    pub fn number(&self, field: &str, radix: u32) -> Option<u64> {
        u64::from_str_radix(self.values(field).next()?, radix).ok()
    }
}

/// A semaphore is made under another name or none, so its creator's mapping always seems deleted.
fn is_unlinked_semaphore(mapping: &Mapping, reader: Pid) -> bool {
    use std::os::unix::fs::DirEntryExt;
    let path = mapping.path.to_string_lossy();
    let is_linked = |files: fs::ReadDir| files.flatten().any(|it| it.ino() == mapping.file.inode);
    (path.starts_with("/dev/shm/sem.") || path.starts_with("/dev/shm/#"))
        && mapping.addresses.end - mapping.addresses.start == 4096
        && fs::read_dir(format!("/proc/{reader}/root/dev/shm")).is_ok_and(|files| !is_linked(files))
}
