//! Changes what the dynamic loader finds in glibc.
//!
//! Coming first in the search order is not enough. A plug-in loaded with `RTLD_DEEPBIND` searches
//! its own dependencies first, and `dlsym` can start at glibc or just before it. So the entries of
//! glibc's dynamic symbol table are made to name our functions. Its code is never touched.

use super::SONAME;
use crate::options;
use crate::sys::elf::{Definition, Object, Reference};
use crate::sys::glibc::Call;
use crate::sys::next;
use crate::sys::protection::Image;

/// They differ from glibc's only under `shm_locks`.
const RECORD_LOCK_CALLS: &[u8] = b"fcntl fcntl64 __fcntl lockf lockf64";

/// The calls whose oldest version has a condvar format of its own.
const TWO_FORMATS: [Call; 6] = [
    Call::pthread_cond_broadcast,
    Call::pthread_cond_destroy,
    Call::pthread_cond_init,
    Call::pthread_cond_signal,
    Call::pthread_cond_timedwait,
    Call::pthread_cond_wait,
];

fn image_of(glibc: Object) -> Image {
    // SAFETY: glibc is linked at address 0, where its header is.
    unsafe { Image::new(glibc.bias(), glibc.bias()) }
}

/// Whether another copy of the library has done [`to_us`].
pub fn is_done(glibc: Object) -> bool {
    !image_of(glibc).contains(Call::pthread_cond_wait.address())
}

/// Whether a plug-in is bound to glibc's calls already, and may have used them.
pub fn is_too_late(glibc: Object) -> bool {
    let addresses = || {
        Call::all()
            .map(|(call, _)| call.address())
            .filter(|&it| it != 0)
    };
    let span = addresses().min().unwrap_or(0)..=addresses().max().unwrap_or(0);
    let references = glibc.and_later().skip(1).flat_map(Object::references);
    references
        .map(|reference| reference.value())
        .any(|value| span.contains(&value) && addresses().any(|address| address == value))
}

/// False, with nothing changed, if our calls are not exported or the table cannot be written.
pub fn to_us(own: Object, glibc: Object) -> bool {
    let Some((ours, theirs)) = own.symbols().zip(glibc.symbols()) else {
        return false;
    };
    let record_locks = options::shm_locks().map_or(&[][..], |_| RECORD_LOCK_CALLS);
    let redirect = || {
        let standard = Call::all().map(|(_, name)| name);
        // A wrapper that comes after ours would find ours again, and go round in circles.
        let is_next = |name: &&[u8]| theirs.address_of(name).is_some_and(next::is_at);
        let unwrapped = [&b"syscall"[..], b"prctl"].into_iter().filter(is_next);
        for name in standard
            .chain(unwrapped)
            .chain(record_locks.split(|&byte| byte == b' '))
        {
            if let Some(address) = ours.address_of(name) {
                // SAFETY: the table is writable here, and ours is the same call.
                let redirect = |it: Definition| unsafe { it.redirect(address) };
                theirs.definitions(name).for_each(redirect);
            }
        }
    };
    ours.address_of(b"pthread_cond_wait").is_some()
        && image_of(glibc).with_writable(theirs.start(), redirect)
}

/// For when glibc comes before us. A library that was linked with `-lrsync` asks for no version,
/// and so gets glibc's oldest condvar calls, while the rest of the process has the current ones.
pub fn from_oldest_condvar_calls(glibc: Object) {
    let Some(symbols) = glibc.symbols() else {
        return;
    };
    let oldest = |call: Call| symbols.definitions(call.name()).find(|it| !it.is_default);
    let old_addresses = TWO_FORMATS.map(|call| oldest(call).map(|it| it.address()));
    let is_old = |reference: &Reference| old_addresses.contains(&Some(reference.value()));

    // Look-ups to come, unless some old binary may have live condvars in the old format.
    let strangers = glibc.all().filter(|object| !object.needs(SONAME));
    let is_in_use = strangers.flat_map(Object::references).any(|it| is_old(&it));
    let redirect = || {
        for call in TWO_FORMATS {
            // SAFETY: the table is writable here, and the versions have one signature.
            oldest(call).inspect(|old| unsafe { old.redirect(call.address()) });
        }
    };
    let is_redirected = !is_in_use && image_of(glibc).with_writable(symbols.start(), redirect);

    for user in glibc.all().filter(|object| object.needs(SONAME)) {
        for reference in user.references().filter(|it| !it.has_version()) {
            let is_named = |call: &&Call| reference.name() == Some(call.name());
            let Some(call) = TWO_FORMATS.iter().find(is_named) else {
                continue;
            };
            let Some(image) = Image::containing(reference.slot.addr()) else {
                continue;
            };
            // Until a lazy reference is first used, it leads into its own object.
            if is_old(&reference) || !is_redirected && image.contains(reference.value()) {
                // SAFETY: the word is writable here, and is meant for this call's address.
                let bind = || unsafe { reference.slot.write_unaligned(call.address()) };
                image.with_writable(reference.slot.addr(), bind);
            }
        }
    }
}
