//! Writes `rsync_posix.h` and `rsync.h` from the C entry points: `rsync-posix-headers FFI_DIR OUT_DIR`.
//!
//! Each source file becomes one section. `select` picks the items that belong in a header, and
//! cbindgen translates them.

mod render;
mod select;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs};

use select::Api;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let result = match arguments.as_slice() {
        [ffi_dir, out_dir] => write_headers(ffi_dir, out_dir),
        _ => Err("usage: rsync-posix-headers FFI_DIR OUT_DIR".into()),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("rsync-posix-headers: {error}");
            ExitCode::FAILURE
        }
    }
}

fn write_headers(ffi_dir: &Path, out_dir: &Path) -> Result<()> {
    let mut files = Vec::new();
    parse_tree(ffi_dir, &mut files)?;
    fs::create_dir_all(out_dir)?;
    for (api, name, frame) in [
        (
            Api::Standard,
            "rsync_posix.h",
            include_str!("../frames/rsync_posix.h.in"),
        ),
        (Api::Own, "rsync.h", include_str!("../frames/rsync.h.in")),
    ] {
        let sections = select::sections(api, &files)?;
        let body: Result<String> = sections
            .iter()
            .map(|section| render::section(section, out_dir))
            .collect();
        fs::write(out_dir.join(name), frame.replace("@SECTIONS@\n", &body?))?;
    }
    Ok(())
}

/// Parses every Rust file under `dir`, in name order so that the output is reproducible.
fn parse_tree(dir: &Path, files: &mut Vec<syn::File>) -> Result<()> {
    let entries = fs::read_dir(dir).map_err(|error| format!("{}: {error}", dir.display()))?;
    let mut paths = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            parse_tree(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let file = syn::parse_file(&fs::read_to_string(&path)?);
            files.push(file.map_err(|error| format!("{}: {error}", path.display()))?);
        }
    }
    Ok(())
}
