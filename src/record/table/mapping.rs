//! A mapped table, and the transactions on it.

use super::acl::Acl;
use super::shm::{name_of, open_file, path_of, peek, pin, random, remove_file};
use super::stall;
use super::transaction::{Backing, Cells, Transaction};
use super::tree::FIRST_CAPACITY;
use crate::record::error::{Error, Result};
use crate::record::latch::{EventCount, Latch};
use crate::sys::file::{self, Descriptor, FileId};
use crate::sys::memory::{self, Buffer, Mapping};
use crate::sys::process::effective_user;
use crate::sys::truncation::Protection;
use crate::sys::{Errno, helper};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, compiler_fence};
use rsync_posix_formats::record::{
    self as format, CELL_BYTES, CELLS_PER_PAGE, NODES, Name, OWNERS, PAGE, Record, STATE, State,
    Token, WAITERS, header,
};
use std::os::fd::{AsFd, BorrowedFd};

const MAPPED_BYTES: usize = size_of::<Cells>();
pub const SMALLEST_BYTES: usize = (NODES + FIRST_CAPACITY) as usize * CELL_BYTES;

/// A mapped table. No descriptor stays open, since a program may close those it does not know. The
/// mapping keeps a shared `flock` alive, which protects the table from a sweep.
pub struct Table {
    // Dropped before `pages`, while the address is still ours.
    _protection: Protection,
    pages: Mapping,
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
    pub fn create(locked: BorrowedFd, file: FileId, acl: &Acl) -> Result<Self> {
        let name = name_of(file, random() as u32 % Token::IDS)?;
        let fd = open_file(name, libc::O_CREAT | libc::O_EXCL).map_err(|error| match error {
            Errno::EEXIST => Error::Stalled,
            _ => error.into(),
        })?;
        let fill = || {
            pin(fd.as_fd())?;
            for area in [0, STATE, OWNERS, WAITERS, NODES] {
                fd.allocate(area as usize * CELL_BYTES, PAGE)?;
            }
            let mut path = Buffer::new(PAGE - header::PATH - 1)?;
            fd.write_at(header::PATH, locked.path(path.bytes()).unwrap_or_default())?;
            acl.admit_to(fd.as_fd(), locked)?;
            let table = Self::map(name, fd.as_fd(), acl.fingerprint())?;
            Transaction::format(table.cells(), FIRST_CAPACITY, random() as u32);
            table.word(header::VERSION).store(format::VERSION, Relaxed);
            table.word(header::MAGIC).store(format::MAGIC, Relaxed);
            Ok(table)
        };
        fill().inspect_err(|_| remove_file(name))
    }

    /// Opens the table of a file with this ACL, and brings its permissions up to date.
    #[inline(never)]
    pub fn open(locked: BorrowedFd, name: Name, acl: &Acl) -> Result<Self> {
        let fd = open_file(name, 0)?;
        let status = fd.status()?;
        if !acl.could_have_made(&status) {
            return Err(Errno::EACCES.into());
        }
        pin(fd.as_fd())?;
        let table = Self::map(name, fd.as_fd(), acl.fingerprint())?;
        table.check_header()?;
        if [0, status.st_uid].contains(&effective_user()) {
            acl.admit_to(fd.as_fd(), locked)?;
        }
        Ok(table)
    }

    /// Opens the table of any file, provided that somebody is waiting in it. An error means that
    /// the caller lacks the means to find out.
    #[inline(never)]
    pub fn open_if_awaited(name: Name) -> crate::sys::Result<Option<Self>> {
        let open = || {
            let fd = open_file(name, 0)?;
            let state = peek::<State>(fd.as_fd(), STATE).filter(|state| state.waiters > 0);
            state.map(|_| Self::map(name, fd.as_fd(), 0)).transpose()
        };
        open().or_else(|error| match error {
            Error::Os(error)
                if [libc::EMFILE, libc::ENFILE, libc::ENOMEM].contains(&error.code()) =>
            {
                Err(error)
            }
            _ => Ok(None),
        })
    }

    #[inline(never)]
    fn map(name: Name, fd: BorrowedFd, acl: u64) -> Result<Self> {
        let status = fd.status()?;
        // A second link would be somebody's way to aim us at another file.
        if !file::is_regular(&status)
            || status.st_nlink > 1
            || status.st_size < SMALLEST_BYTES as i64
        {
            return Err(Error::Damaged);
        }
        let pages = Mapping::shared(fd, MAPPED_BYTES)?;
        pages.keep_from_children()?;
        pages.keep_from_core_dumps()?;
        Ok(Self {
            // SAFETY: the mapping outlives the protection, and every read of it is checked.
            _protection: unsafe { Protection::new(pages.address(), MAPPED_BYTES) }?,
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
        value.ok_or(Error::Stale)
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
            Err(Error::Stale)
        } else if matches!(result, Err(Error::LatchTimeout)) {
            Err(stall::explain(self.latch(), self.name))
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
            (format::MAGIC, _) => Err(Error::UnknownVersion),
            _ => Err(Error::Damaged),
        }
    }

    #[inline(always)]
    pub fn address(&self) -> usize {
        self.pages.address()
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
        let mut is_replaced = false;
        let grown = helper::despite_descriptor_limit(&mut || {
            let fd = open_file(self.name, 0)?;
            is_replaced = !fd.refers_to(self.identity);
            if is_replaced {
                return Ok(());
            }
            fd.allocate(first as usize * CELL_BYTES, count as usize * CELL_BYTES)
        });
        if is_replaced {
            return Err(Error::Damaged);
        }
        grown.or(Err(Error::Full))
    }
}
