//! Finds the program, and refuses one into which nothing can be preloaded.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::getuid;
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, Endianness, Object, ReadCache};

use crate::failure::{Failure, Result};
use crate::sys;

pub struct Program {
    pub path: PathBuf,
    /// With the program's name first.
    pub arguments: Vec<OsString>,
}

impl Program {
    /// `purpose` is the verb for a refusal.
    pub fn find(arguments: &[OsString], purpose: &str) -> Result<Self> {
        let path = search(&arguments[0])?;
        let interpreter = interpreter(&path);
        if let Some(obstacle) = obstacle(interpreter.as_deref().unwrap_or(&path)) {
            let subject = match interpreter {
                Some(interpreter) => format!("its interpreter {}", interpreter.display()),
                None => "it".into(),
            };
            return Err(Failure::new(format!(
                "cannot {purpose} {}: {subject} {obstacle}",
                path.display()
            )));
        }
        Ok(Self {
            path,
            arguments: arguments.to_vec(),
        })
    }
}

pub fn cannot_run(path: &Path, error: &io::Error) -> Failure {
    let is_missing = error.kind() == io::ErrorKind::NotFound;
    Failure {
        status: if is_missing {
            Failure::NOT_FOUND
        } else {
            Failure::CANNOT_EXECUTE
        },
        message: format!("cannot run {}: {error}", path.display()),
    }
}

fn search(name: &OsStr) -> Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return std::fs::metadata(name)
            .map(|_| name.into())
            .map_err(|error| cannot_run(name.as_ref(), &error));
    }
    let directories = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    std::env::split_paths(&directories)
        .map(|directory| Path::new(".").join(directory).join(name))
        .find(|path| {
            path.metadata()
                .is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0)
        })
        .ok_or_else(|| {
            cannot_run(
                name.as_ref(),
                &io::Error::new(io::ErrorKind::NotFound, "not found in PATH"),
            )
        })
}

fn open_regular(path: &Path) -> Option<File> {
    path.is_file().then(|| File::open(path).ok())?
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    open_regular(script)?
        .take(256)
        .read_to_end(&mut start)
        .ok()?;
    let line = start.strip_prefix(b"#!")?.trim_ascii_start();
    Some(OsStr::from_bytes(line.split(u8::is_ascii_whitespace).next()?).into())
}

fn obstacle(path: &Path) -> Option<&'static str> {
    let mode = path.metadata().ok().filter(|file| file.is_file())?.mode();
    if mode & libc::S_ISUID != 0 {
        return Some(
            "is set-user-ID, and the loader preloads nothing into such a program; try a copy without that bit",
        );
    }
    if mode & libc::S_ISGID != 0 {
        return Some(
            "is set-group-ID, and the loader preloads nothing into such a program; try a copy without that bit",
        );
    }
    // They matter only to a user who gains something by them.
    if !getuid().is_root() && sys::has_attribute(path, c"security.capability") {
        return Some(
            "has file capabilities, and the loader preloads nothing into such a program; try a copy without them",
        );
    }
    let contents = ReadCache::new(open_regular(path)?);
    if object::File::parse(&contents).ok()?.architecture() != Architecture::X86_64 {
        return Some("is not an x86-64 program");
    }
    let elf = ElfFile64::<Endianness, _>::parse(&contents).ok()?;
    let names_loader =
        |header: &_| ProgramHeader::p_type(header, elf.endian()) == object::elf::PT_INTERP;
    let is_loader = rsync_posix_detector::naming::file_name(path).starts_with("ld-linux");
    (!is_loader && !elf.elf_program_headers().iter().any(names_loader))
        .then_some("is statically linked, so the library cannot be preloaded; link it dynamically")
}
