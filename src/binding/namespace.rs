//! A copy of the library that `dlmopen` has loaded beside a second glibc.
//!
//! Its plug-in may share objects with the host, so it never serves. It passes the calls to the
//! host's copy if that serves, and otherwise to its own glibc.

use super::redirect;
use crate::sys::elf::Object;
use crate::sys::glibc::Call;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub fn is_apart(own: Object) -> bool {
    own.all().next() != Object::executable()
}

pub fn follow_the_host(own: Object, glibc: Object) -> Option<()> {
    let host = Object::executable()?;
    let hosts_glibc = host.neighbour(b"libc.so.6");
    let served = hosts_glibc.filter(|&it| redirect::is_done(it))?.symbols()?;
    // The host's glibc does not see the threads that this one starts.
    let is_alone = (host.and_later()).find_map(|it| it.address_of(b"__libc_single_threaded"))?;
    // SAFETY: a public variable, which may always be false.
    unsafe { AtomicU8::from_ptr(is_alone as *mut u8) }.store(0, Relaxed);
    // Semaphores mix freely, and their calls must set this glibc's `errno`.
    for (call, name) in Call::all().filter(|(_, name)| !name.starts_with(b"sem_")) {
        call.set_address(served.address_of(name).unwrap_or(0));
    }
    redirect::to_us(own, glibc).then_some(())
}
