//! Refuses unsupported targets and sets the shared library's link options.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

/// The calls of which glibc has two implementations, so that a wrapper asks for one by version.
const VERSIONED_CALLS: [&str; 6] = [
    "pthread_cond_broadcast",
    "pthread_cond_destroy",
    "pthread_cond_init",
    "pthread_cond_signal",
    "pthread_cond_timedwait",
    "pthread_cond_wait",
];
const VERSIONS: [&str; 2] = ["GLIBC_2.2.5", "GLIBC_2.3.2"];

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let target = env::var("TARGET").unwrap_or_default();
    if target != "x86_64-unknown-linux-gnu" {
        println!(
            "cargo::error=rsync-posix supports only x86-64 Linux with glibc, \
             whose object layouts it shares; the target is {target}"
        );
        return Ok(());
    }
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,librsync-posix.so.1");
    // Fork handlers and blocked threads point into the library, so dlclose must not unmap it.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // Our constructor settles what look-ups find, before any other can load a plug-in.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,initfirst");
    // Our calls to our own exports must not pass through another library's wrappers.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-Bsymbolic-functions");
    let layout =
        Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join("src/layout.ld");
    println!("cargo::rerun-if-changed=src/layout.ld");
    println!("cargo::rustc-cdylib-link-arg=-T{}", layout.display());

    let folder = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    replace_fatal_handlers(&folder)?;
    if linker_adds_versions(&folder)? {
        // Folds identical functions. GNU ld cannot.
        println!("cargo::rustc-cdylib-link-arg=-Wl,--icf=all");
        let script = folder.join("versions.ld");
        fs::write(&script, versioned_aliases(&VERSIONED_CALLS))?;
        println!("cargo::rustc-cdylib-link-arg={}", script.display());
    } else {
        println!(
            "cargo::warning=this linker cannot add symbol versions, so wrappers such as libfaketime \
             will pass the library's shared condvars to glibc; link with lld to avoid that"
        );
    }
    Ok(())
}

/// Sends panics and failed allocations straight to `src/ffi/fatal.rs`. Should a compiler name its
/// handlers otherwise, std's stay, and the library is only larger.
fn replace_fatal_handlers(folder: &Path) -> io::Result<()> {
    const PANIC: &str = "17rust_begin_unwind";
    const ALLOCATION_FAILURE: &str = "26___rust_alloc_error_handler";
    // The names start with a hash of the compiler's version.
    let source = folder.join("handler.rs");
    let handler = "#![no_std] #[panic_handler] fn f(_: &core::panic::PanicInfo) -> ! { loop {} }";
    fs::write(&source, handler)?;
    let assembly = rustc()
        .args(["--crate-type=lib", "--emit=asm=-", "--out-dir"])
        .args([folder, &source])
        .output()?;
    let assembly = String::from_utf8_lossy(&assembly.stdout);
    let mut labels = assembly.lines().filter_map(|line| line.strip_suffix(':'));
    if let Some(prefix) = labels.find_map(|label| label.strip_suffix(PANIC)) {
        for (name, ours) in [
            (PANIC, "librsync_on_panic"),
            (ALLOCATION_FAILURE, "librsync_on_allocation_failure"),
        ] {
            let name = format!("{prefix}{name}");
            println!(
                "cargo::rustc-cdylib-link-arg=-Wl,--wrap={name},--defsym=__wrap_{name}={ours}"
            );
        }
    }
    Ok(())
}

fn rustc() -> Command {
    Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
}

/// A linker script. `dlvsym` passes over a name without a version, which would send a wrapped call
/// to glibc and the others to us. No alias is a default version, so no program comes to need one.
fn versioned_aliases(calls: &[&str]) -> String {
    let mut script = String::new();
    for version in VERSIONS {
        script += &format!("VERSION {{ {version} {{}}; }}\n");
        for call in calls {
            script += &format!("\"{call}@{version}\" = {call};\n");
        }
    }
    script
}

/// lld does. GNU ld refuses versions beside the list of exports that rustc gives it.
fn linker_adds_versions(folder: &Path) -> io::Result<bool> {
    let (source, script) = (folder.join("probe.rs"), folder.join("probe.ld"));
    fs::write(&source, "#[no_mangle] pub extern \"C\" fn probe() {}")?;
    fs::write(&script, versioned_aliases(&["probe"]))?;
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let linker = env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}"));
    let trial = rustc()
        .args(flags.split_terminator('\x1f'))
        .args(linker)
        .arg(format!("-Clink-arg={}", script.display()))
        .args(["--crate-type=cdylib", "--out-dir"])
        .args([folder, &source])
        .output()?;
    Ok(trial.status.success())
}
