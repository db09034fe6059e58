//! A file's lock table: a file in shared memory, and the transactions on it.

mod acl;
mod holdings;
mod owners;
mod queue;
mod stall;
pub mod sweep;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;

pub use acl::Acl;
pub use owners::Holder;
pub use queue::{Now, Place, Queued, Requester};
pub use rsync_posix_formats::record::Lock;
pub use transaction::Transaction;

use super::latch::{EventCount, Latch};
use crate::sys::clock::rough_now;
use crate::sys::file::{self, Fd, FileId, OpenFd, ShortPath};
use crate::sys::memory::{self, Buffer, Pages};
use crate::sys::signals::effective_user;
use crate::sys::truncation::Protection;
use crate::sys::{Errno, Result, helper, process, thread};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, compiler_fence};
use rsync_posix_formats::record::{
    self as format, CELL_BYTES, CELLS_PER_PAGE, NODES, Name, OWNERS, PAGE, Record, STATE, State,
    Token, WAITERS, header,
};
use transaction::{Backing, Cells};
use tree::FIRST_CAPACITY;

/// Some of the table's bytes are not what the library wrote.
pub const DAMAGED: Errno = Errno::new(libc::EBADMSG);
pub const UNKNOWN_VERSION: Errno = Errno::EPROTO;
/// The caller's view of the table is out of date, and it has to join afresh.
pub const STALE: Errno = Errno::new(libc::ESTALE);
/// Somebody else is in the middle of something. The same call can be made again.
pub const STALLED: Errno = Errno::EBUSY;

const MAPPED_BYTES: usize = size_of::<Cells>();
const SMALLEST_BYTES: usize = (NODES + FIRST_CAPACITY) as usize * CELL_BYTES;

fn path_of(name: Name) -> ShortPath {
    ShortPath::new(format_args!("/dev/shm/{name}"))
}

#[inline(never)]
fn open_file(name: Name, flags: i32) -> Result<OpenFd> {
    OpenFd::new(
        &path_of(name),
        flags | libc::O_RDWR | libc::O_NOFOLLOW | libc::O_NONBLOCK,
    )
}

#[inline(never)]
fn remove_file(name: Name) {
    let _ = file::unlink(&path_of(name));
}

/// The caller's PID namespace, for a table's name.
#[inline(never)]
pub fn namespace() -> Result<u64> {
    Some(process::pid_namespace())
        .filter(|&inode| inode != 0)
        .ok_or(Errno::ENOSYS)
}

/// Good enough to avoid clashes. Nothing depends on its being secret.
pub fn random() -> u64 {
    let seed = rough_now() ^ u64::from(thread::id()) << 40;
    (seed ^ seed >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16
}

/// A mapped table. No descriptor stays open, since a program may close those it does not know. The
/// mapping keeps a shared `flock` alive, which protects the table from a sweep.
pub struct Table {
    // Dropped before `pages`, while the address is still ours.
    _protection: Protection,
    pages: Pages,
    pub name: Name,
    /// The table's own file, and who owns that.
    identity: FileId,
    pub user: u32,
    acl: u64,
    revoked: AtomicBool,
}

impl Table {
    /// Makes an empty table under a new name. It counts only once a token points to it.
    #[inline(never)]
    pub fn create(locked: Fd, file: FileId, acl: &Acl) -> Result<Self> {
        let id = random() as u32 % Token::IDS;
        let name = Name {
            device: file.device,
            inode: file.inode,
            namespace: namespace()?,
            id,
        };
        let fd = open_file(name, libc::O_CREAT | libc::O_EXCL).map_err(|error| {
            if error == Errno::EEXIST {
                STALLED
            } else {
                error
            }
        })?;
        let fill = || {
            pin(*fd)?;
            for area in [0, STATE, OWNERS, WAITERS, NODES] {
                fd.allocate(area as usize * CELL_BYTES, PAGE)?;
            }
            let mut path = Buffer::new(PAGE - header::PATH - 1)?;
            fd.write_at(header::PATH, locked.path(path.bytes()).unwrap_or_default())?;
            acl.admit_to(*fd, locked)?;
            let table = Self::map(name, *fd, acl.fingerprint())?;
            let next_serial = random() as u32;
            Transaction::format(
                table.cells(),
                State {
                    capacity: FIRST_CAPACITY,
                    next_serial,
                    ..State::default()
                },
            );
            table.word(header::VERSION).store(format::VERSION, Relaxed);
            table.word(header::MAGIC).store(format::MAGIC, Relaxed);
            Ok(table)
        };
        fill().inspect_err(|_| remove_file(name))
    }

    /// Opens the table of a file with this ACL, and brings its permissions up to date.
    #[inline(never)]
    pub fn open(locked: Fd, name: Name, acl: &Acl) -> Result<Self> {
        let fd = open_file(name, 0)?;
        let status = fd.status()?;
        if !acl.could_have_made(&status) {
            return Err(Errno::EACCES);
        }
        pin(*fd)?;
        let table = Self::map(name, *fd, acl.fingerprint())?;
        table.check_header()?;
        if [0, status.st_uid].contains(&effective_user()) {
            acl.admit_to(*fd, locked)?;
        }
        Ok(table)
    }

    /// Opens the table of any file, provided that somebody is waiting in it. An error means that
    /// the caller lacks the means to find out.
    #[inline(never)]
    pub fn open_if_awaited(name: Name) -> Result<Option<Self>> {
        let open = || {
            let fd = open_file(name, 0)?;
            let state = sweep::peek::<State>(*fd, STATE).filter(|state| state.waiters > 0);
            state.map(|_| Self::map(name, *fd, 0)).transpose()
        };
        open().or_else(|error| match error.code() {
            libc::EMFILE | libc::ENFILE | libc::ENOMEM => Err(error),
            _ => Ok(None),
        })
    }

    #[inline(never)]
    fn map(name: Name, fd: Fd, acl: u64) -> Result<Self> {
        let status = fd.status()?;
        // A second link would be somebody's way to aim us at another file.
        if !file::is_regular(&status)
            || status.st_nlink > 1
            || status.st_size < SMALLEST_BYTES as i64
        {
            return Err(DAMAGED);
        }
        let pages = Pages::of_file(fd, MAPPED_BYTES)?;
        Ok(Self {
            // SAFETY: the mapping outlives the protection, and every read of it is checked.
            _protection: unsafe { Protection::new(pages.start(), MAPPED_BYTES) }?,
            pages,
            name,
            identity: FileId::of(&status),
            user: status.st_uid,
            acl,
            revoked: AtomicBool::new(false),
        })
    }

    /// Whether this mapping will do for a file with this identity and ACL.
    #[inline(never)]
    pub fn still_serves(&self, file: FileId, acl: &Acl) -> bool {
        (self.name.device, self.name.inode) == (file.device, file.inode)
            && !self.revoked.load(Relaxed)
            && self.acl == acl.fingerprint()
            && file::status_of(&path_of(self.name))
                .is_ok_and(|now| FileId::of(&now) == self.identity)
    }

    /// Runs `body` under the latch. What it has not committed is undone if it fails.
    pub fn transact<R>(&self, body: impl FnOnce(&mut Transaction) -> Result<R>) -> Result<R> {
        let (mut body, mut value) = (Some(body), None);
        self.transact_dynamically(&mut |txn| {
            value = body.take().map(|body| body(txn)).transpose()?;
            Ok(())
        })?;
        value.ok_or(STALE)
    }

    /// One copy of the code serves all but the quickest paths.
    #[inline(never)]
    fn transact_dynamically(&self, body: &mut dyn FnMut(&mut Transaction) -> Result) -> Result {
        self.transact_inline(body)
    }

    #[inline(always)]
    pub fn transact_inline<R>(
        &self,
        body: impl FnOnce(&mut Transaction) -> Result<R>,
    ) -> Result<R> {
        let mut to_wake = crate::sys::futex::Queues(0);
        self.check_header()?;
        let result = self.latch().hold(
            #[inline(always)]
            || {
                let mut txn = Transaction::open(self.cells(), self)?;
                // After a failure the journal stays, and the next transaction rolls it back.
                let result = body(&mut txn).and_then(|value| txn.commit_inline().map(|()| value));
                to_wake = txn.to_wake;
                if to_wake.0 != 0 {
                    self.events().advance();
                }
                result
            },
        );
        if to_wake.0 != 0 {
            self.events().wake(to_wake);
        }
        // Only this thread's own signal handler, or the latch's last holder, can have set it.
        compiler_fence(SeqCst);
        if self.revoked.load(Relaxed) {
            Err(STALE)
        } else if matches!(result, Err(Errno::ETIMEDOUT)) {
            Err(self.explain_stall())
        } else {
            result
        }
    }

    /// For a signal handler that may have interrupted its own thread's transaction. It treats that
    /// thread as dead: frees the latch, and leaves the journal to be rolled back. The thread does
    /// carry on afterwards, so the cells are first replaced by private pages, in which it can do no
    /// harm until it finds the mapping revoked and starts again.
    #[cold]
    pub fn evict_interrupted_holder(&self) -> Result {
        if self.latch().is_mine() {
            self.revoked.store(true, SeqCst);
            // SAFETY: the pages are ours, and every read of them is checked.
            unsafe { memory::blank(self.address() + PAGE, MAPPED_BYTES - PAGE) }?;
            self.latch().unlock();
        }
        Ok(())
    }

    /// How many owners there are, read without the latch and unchecked.
    #[inline(always)]
    pub fn rough_owners(&self) -> u32 {
        let [a, b, c, _] = &self.cells()[STATE as usize];
        State::decode([a, b, c].map(|word| word.load(Relaxed))).owners
    }

    /// Follows [`Transaction::shrink_if_empty`], in the same transaction.
    pub fn release_memory(&self) {
        self.pages.release_from(SMALLEST_BYTES);
    }

    #[inline(always)]
    fn check_header(&self) -> Result {
        match (
            self.word(header::MAGIC).load(Relaxed),
            self.word(header::VERSION).load(Relaxed),
        ) {
            (format::MAGIC, format::VERSION) => Ok(()),
            (format::MAGIC, _) => Err(UNKNOWN_VERSION),
            _ => Err(DAMAGED),
        }
    }

    #[inline(always)]
    pub fn address(&self) -> usize {
        self.pages.start()
    }

    #[inline(always)]
    pub fn latch(&self) -> &Latch {
        // SAFETY: an aligned word of the first page, for which any value is valid.
        unsafe { &*((self.address() + header::LATCH) as *const Latch) }
    }

    #[inline(always)]
    pub fn events(&self) -> &EventCount {
        // SAFETY: as in `latch`.
        unsafe { &*((self.address() + header::EVENT_COUNT) as *const EventCount) }
    }

    #[inline(always)]
    fn word(&self, offset: usize) -> &AtomicU64 {
        &self.cells().as_flattened()[offset / size_of::<u64>()]
    }

    #[inline(always)]
    fn cells(&self) -> &Cells {
        // SAFETY: the mapping has this size, and pages beyond the file's end read as zeros.
        unsafe { &*(self.address() as *const Cells) }
    }
}

impl Backing for Table {
    fn reserve(&self, first: u32, count: u32) -> Result {
        debug_assert!(count >= CELLS_PER_PAGE);
        let grown = helper::despite_descriptor_limit(&mut || {
            let fd = open_file(self.name, 0)?;
            if !fd.refers_to(self.identity) {
                return Err(DAMAGED);
            }
            fd.allocate(first as usize * CELL_BYTES, count as usize * CELL_BYTES)
        });
        grown.map_err(|error| {
            if error == DAMAGED {
                error
            } else {
                Errno::ENOLCK
            }
        })
    }
}

/// Keeps sweeps away from a table's file, unless one got there first.
#[inline(never)]
fn pin(fd: Fd) -> Result {
    match fd.try_flock(libc::LOCK_SH) {
        Ok(()) if fd.status()?.st_nlink > 0 => Ok(()),
        Ok(()) | Err(Errno::EAGAIN) => Err(STALLED),
        Err(error) => Err(error),
    }
}
