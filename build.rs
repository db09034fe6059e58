//! Refuses unsupported targets and sets the shared library's link options.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = env::var("TARGET").unwrap_or_default();
    if target != "x86_64-unknown-linux-gnu" {
        println!(
            "cargo::error=rsync-posix supports only x86-64 Linux with glibc, \
             whose object layouts it shares; the target is {target}"
        );
        return;
    }
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,librsync-posix.so.1");
    // Fork handlers and blocked threads point into the library, so dlclose must not unmap it.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
