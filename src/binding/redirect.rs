//! Changes what the dynamic loader finds in glibc.
//!
//! Coming first in the search order is not enough. A plug-in loaded with `RTLD_DEEPBIND` searches
//! its own dependencies first, and `dlsym` can start at glibc or just before it. So the entries of
//! glibc's dynamic symbol table are made to name our functions. Its code is never touched.

use crate::options;
use crate::sys::elf::{Definition, Object};
use crate::sys::glibc::Call;
use crate::sys::next;
use crate::sys::protection::Image;

pub const SONAME: &[u8] = b"librsync-posix.so.1";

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
    let address = glibc.address_of(b"pthread_cond_wait");
    address.is_some_and(|address| !image_of(glibc).contains(address))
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

/// For when glibc comes before us. An object that was linked with the library asks for no version,
/// and so gets glibc's oldest condvar calls, while the rest of the process has the current ones.
pub fn from_oldest_condvar_calls(own: Object, glibc: Object) {
    let Some(symbols) = glibc.symbols() else {
        return;
    };
    let oldest = |call: Call| symbols.definitions(call.name()).find(|it| !it.is_default);
    let old_addresses = TWO_FORMATS.map(|call| oldest(call).map_or(0, Definition::address));
    let new_addresses = TWO_FORMATS.map(Call::address);
    if old_addresses == new_addresses || old_addresses.contains(&0) {
        return;
    }
    // With the static archive, the library is part of some other file.
    let file = own.path().rsplit(|&byte| byte == b'/').next();
    let names = [Some(SONAME), own.soname(), Some(own.path()), file];
    let is_user = |it: &Object| *it == own || names.iter().flatten().any(|name| it.needs(name));

    // Other objects may have live condvars in the old format. They then keep it, for all six calls.
    let strangers = || glibc.all().filter(|it| !is_user(it));
    let mut references = strangers().flat_map(Object::references);
    if references.any(|it| old_addresses.contains(&it.value())) {
        strangers().for_each(|it| rebind(it, &old_addresses, &old_addresses, true));
    }
    let is_redirected = image_of(glibc).with_writable(symbols.start(), || {
        for call in TWO_FORMATS {
            // SAFETY: the table is writable here, and the versions have one signature.
            oldest(call).inspect(|old| unsafe { old.redirect(call.address()) });
        }
    });
    let users = glibc.all().filter(is_user);
    users.for_each(|it| rebind(it, &old_addresses, &new_addresses, !is_redirected));
}

type Addresses = [usize; TWO_FORMATS.len()];

/// Binds the references of `object` that lead to the `old` calls, to the `new` ones.
#[inline(never)]
fn rebind(object: Object, old: &Addresses, new: &Addresses, lazy_too: bool) {
    for reference in object.references() {
        let is_named = |call: &Call| reference.name() == Some(call.name());
        if let Some(index) = TWO_FORMATS.iter().position(is_named)
            && matches!(reference.version(), None | Some(b"GLIBC_2.2.5"))
            && let Some(image) = Image::containing(reference.slot.addr())
            // Until a lazy reference is first used, it leads into its own object.
            && (reference.value() == old[index] || lazy_too && image.contains(reference.value()))
        {
            // SAFETY: the word is writable here, and is meant for this call's address.
            let bind = || unsafe { reference.slot.write_unaligned(new[index]) };
            image.with_writable(reference.slot.addr(), bind);
        }
    }
}
