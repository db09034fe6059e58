//! `list`: the named objects in `/dev/shm`.

mod locks;
mod toolkit;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rsync_posix_detector::Pid;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, FileId, FutexSleep, Mapping};
use rsync_posix_formats::record;
use rsync_posix_formats::toolkit::Family;

use crate::failure::{Context, Result};
use crate::output::{Destination, Stream};
use crate::report::{NamedObject, Party, Report};
use crate::sys::read_start;

const DIRECTORY: &str = "/dev/shm";

pub fn run(destination: &Destination) -> Result<u8> {
    let outputs = destination.open(Stream::Output)?;
    let entries = fs::read_dir(DIRECTORY).cannot(format_args!("read {DIRECTORY}"))?;
    let mut sleepers = sleepers();
    let mut objects: Vec<NamedObject> = entries
        .flatten()
        .filter_map(|entry| examine(entry.path(), &mut sleepers))
        .collect();
    objects.sort_by_key(|object| (object.kind, object.name.clone()));
    outputs.write(&Report {
        named_objects: Some(objects),
        ..Report::default()
    })?;
    Ok(0)
}

fn examine(path: PathBuf, sleepers: &mut BTreeMap<FileId, Vec<Party>>) -> Option<NamedObject> {
    type Reader<'a> = &'a dyn Fn(&File, &mut NamedObject) -> io::Result<()>;
    let metadata = path
        .symlink_metadata()
        .ok()
        .filter(|metadata| metadata.is_file())?;
    let file_name = path.file_name()?.to_string_lossy();
    let named = |prefix| {
        file_name
            .strip_prefix(prefix)
            .map(|name| format!("/{name}"))
    };
    let table = record::Name::parse(file_name.as_bytes());
    let (kind, name, read): (_, _, Reader) = if let Some(name) = named("sem.") {
        ("semaphore", name, &read_semaphore)
    } else if let Some(table) = table {
        (
            "record locks",
            file_name.to_string(),
            &move |file, object| locks::read(file, table, object),
        )
    } else {
        let (family, name) = Family::ALL
            .into_iter()
            .find_map(|family| Some((family, named(family.prefix())?)))?;
        (toolkit::noun(family), name, &toolkit::read)
    };
    let mut object = NamedObject {
        kind,
        name,
        path: path.clone(),
        ..NamedObject::default()
    };
    // Anyone may have put a link or a pipe in its place by now.
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(&path);
    object.problem = file
        .and_then(|file| read(&file, &mut object))
        .err()
        .map(|error| error.to_string());
    for sleeper in sleepers
        .remove(&FileId {
            device: metadata.dev(),
            inode: metadata.ino(),
        })
        .unwrap_or_default()
    {
        if !object
            .waiters
            .iter()
            .any(|waiter| waiter.thread.tid == sleeper.thread.tid)
        {
            object.waiters.push(sleeper);
        }
    }
    Some(object)
}

fn read_semaphore(file: &File, object: &mut NamedObject) -> io::Result<()> {
    let bytes = read_start(file, size_of::<libc::sem_t>())?;
    let value = (bytes.first_chunk())
        .filter(|_| bytes.len() == size_of::<libc::sem_t>())
        .and_then(|&word| u64::try_from(i32::from_ne_bytes(word)).ok());
    object
        .values
        .push(value.ok_or(io::Error::other("damaged"))?);
    Ok(())
}

/// The threads that wait for something inside each file, in the processes that we may read. Those
/// that do not use the library show by the word that they sleep on.
fn sleepers() -> BTreeMap<FileId, Vec<Party>> {
    let mut sleepers = BTreeMap::<FileId, Vec<Party>>::new();
    let maps_an_object = |&pid: &Pid| {
        let thread = procfs::live_threads(pid).first().copied();
        thread
            .into_iter()
            .flat_map(Mapping::all)
            .any(|it| it.shared && it.path.parent() == Some(Path::new(DIRECTORY)))
    };
    for process in procfs::numbered("/proc")
        .into_iter()
        .filter(maps_an_object)
        .flat_map(|pid| Process::open(pid, None))
    {
        for &tid in &process.threads {
            let address = process
                .waits
                .get(&tid)
                .map(|wait| wait.address)
                .or_else(|| Some(FutexSleep::of(tid)?.word));
            if let Some(mapping) = address.and_then(|address| process.mapping_at(address)) {
                sleepers
                    .entry(mapping.file)
                    .or_default()
                    .push(Party::new(process.pid, tid, None));
            }
        }
    }
    sleepers
}
