//! Writes `rsync_posix.h` and `rsync.h` from the C entry points: `rsync-posix-header-generator FFI_DIR OUT_DIR`.
//!
//! Each source file becomes one section. The library picks the items that belong in a header, and
//! cbindgen translates them.

mod render;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use rsync_posix_header_generator::{Api, Result, parse_tree, sections};

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let result = match arguments.as_slice() {
        [ffi_dir, out_dir] => write_headers(ffi_dir, out_dir),
        _ => Err("usage: rsync-posix-header-generator FFI_DIR OUT_DIR".into()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rsync-posix-header-generator: {error}");
            ExitCode::FAILURE
        }
    }
}

fn write_headers(ffi_dir: &Path, out_dir: &Path) -> Result<()> {
    let files = parse_tree(ffi_dir)?;
    fs::create_dir_all(out_dir)?;
    for (api, name, frame) in [
        (
            Api::Standard,
            "rsync_posix.h",
            include_str!("../frames/rsync_posix.h.in"),
        ),
        (Api::Own, "rsync.h", include_str!("../frames/rsync.h.in")),
    ] {
        let sections = sections(api, &files)?;
        let body: Result<String> = sections
            .iter()
            .map(|section| render::section(section, out_dir))
            .collect();
        fs::write(out_dir.join(name), frame.replace("@SECTIONS@\n", &body?))?;
    }
    Ok(())
}
