//! The memory that we share with the command.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use rsync_posix_explorer_protocol::{Lessons, MAGIC, Plan, Pulse, Record, Region, Setup};

static REGION: AtomicPtr<Region> = AtomicPtr::new(null_mut());

/// Nothing else here may be used unless this has succeeded.
pub fn attach(path: &CStr) -> bool {
    let size = size_of::<Region>();
    // SAFETY: the path is a C string, and the mapping is read only if the file covers it.
    unsafe {
        let fd = libc::open(path.as_ptr(), libc::O_RDWR);
        let fits = libc::lseek(fd, 0, libc::SEEK_END) == size as libc::off_t;
        let region = libc::mmap(
            null_mut(),
            size,
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_SHARED,
            fd,
            0,
        );
        libc::close(fd);
        REGION.store(region.cast(), Relaxed);
        fits && region != libc::MAP_FAILED && setup().magic == MAGIC
    }
}

pub fn setup() -> &'static Setup {
    // SAFETY: the region stays mapped, and the command has finished with this part.
    unsafe { &(*REGION.load(Relaxed)).setup }
}

pub fn pulse() -> &'static Pulse {
    // SAFETY: the region stays mapped, and this part is atomic.
    unsafe { &(*REGION.load(Relaxed)).pulse }
}

pub fn plan() -> &'static Plan {
    // SAFETY: the region stays mapped, and the command leaves the plan alone during a run.
    unsafe { &(*REGION.load(Relaxed)).plan }
}

/// For use before a run has taken them.
pub fn lessons() -> &'static Lessons {
    // SAFETY: the region stays mapped, and only a run changes this part.
    unsafe { &(*REGION.load(Relaxed)).lessons }
}

/// # Safety
/// A run may call this once.
pub unsafe fn take() -> (&'static mut Record, &'static mut Lessons) {
    let region = REGION.load(Relaxed);
    // SAFETY: the region stays mapped, and the command leaves these alone during a run.
    unsafe { (&mut (*region).record, &mut (*region).lessons) }
}
