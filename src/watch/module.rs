//! Loads the detector, which only the `deadlock` setting needs. The static archive contains it.
//!
//! That happens at start-up: later the program may have changed its folder, root or user, or be
//! deadlocked with the loader's lock held.

use crate::options::Environment;
use crate::sys::elf::Object;
use crate::sys::keeping_errno;
use crate::sys::stderr::write_error_line;
use core::ffi::CStr;
use rsync_posix_detector::within::{self, Host, Interface};

const FILE: &[u8] = b"librsync_detector.so";
/// Where libraries may be, from the folder of an installed command.
const LIBRARY_FOLDERS: [&[u8]; 3] = [b"../lib/", b"../lib64/", b"../lib/x86_64-linux-gnu/"];

/// The detector's entry point. Says why, if there is none.
pub fn load(environment: Environment) -> Option<extern "C" fn(&Host)> {
    if cfg!(feature = "archive") {
        return Some(within::run);
    }
    let mut problem: &[u8] = b" is neither beside the library nor in rsync-posix/ there";
    let mut load_from = |folder: &[u8], library_folder: &[u8]| {
        [&b"rsync-posix/"[..], b""].into_iter().find_map(|inner| {
            let path = resolve(&[folder, library_folder, inner, FILE])?;
            open(&path).inspect_err(|&it| problem = it).ok()
        })
    };
    let own = || Object::own().and_then(|own| folder_of(&[own.path()]));
    let detector = keeping_errno(|| {
        own().and_then(|it| load_from(&it, b"")).or_else(|| {
            let path = environment.value(b"PATH=")?.split(|&byte| byte == b':');
            let mut absolute = path.filter(|it| it.starts_with(b"/"));
            let bin = absolute.find_map(|it| folder_of(&[it, b"/syncscope"]))?;
            LIBRARY_FOLDERS.iter().find_map(|it| load_from(&bin, it))
        })
    });
    if detector.is_none() {
        write_error_line(&[b"librsync: no deadlock reports: ", FILE, problem]);
    }
    detector
}

/// The real path, with its NUL, of the file that the joined `parts` name.
fn resolve(parts: &[&[u8]]) -> Option<Vec<u8>> {
    let mut path = parts.concat();
    path.push(0);
    let mut real = [0; libc::PATH_MAX as usize];
    // SAFETY: the path is a C string, and the result fits in `PATH_MAX` bytes.
    unsafe { libc::realpath(path.as_ptr().cast(), real.as_mut_ptr().cast()).as_ref() }?;
    Some(
        CStr::from_bytes_until_nul(&real)
            .ok()?
            .to_bytes_with_nul()
            .to_vec(),
    )
}

/// With its last slash.
fn folder_of(parts: &[&[u8]]) -> Option<Vec<u8>> {
    let mut path = resolve(parts)?;
    path.truncate(path.iter().rposition(|&byte| byte == b'/')? + 1);
    Some(path)
}

fn open(path: &[u8]) -> Result<extern "C" fn(&Host), &'static [u8]> {
    // SAFETY: both names are C strings. The symbol starts with a version in every release, the rest
    // is read only in our own, and the file is never unloaded.
    unsafe {
        let module = libc::dlopen(path.as_ptr().cast(), libc::RTLD_NOW | libc::RTLD_LOCAL);
        let interface = (!module.is_null())
            .then(|| libc::dlsym(module, c"librsync_detector".as_ptr()).cast::<Interface>())
            .filter(|it| !it.is_null());
        // Leaves no error for the program to find.
        libc::dlerror();
        match interface {
            Some(it) if (*it).version == within::VERSION => Ok((*it).run),
            Some(_) => Err(b" belongs to another version of the library"),
            None => Err(b" cannot be loaded"),
        }
    }
}
