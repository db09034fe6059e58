//! `list`: the named objects in `/dev/shm`.

mod locks;
mod toolkit;

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rsync_posix_detector::Pid;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, FileId, FutexSleep, Mapping};
use rsync_posix_detector::report::Thread;
use rsync_posix_formats::record;
use rsync_posix_formats::toolkit::Family;

use crate::failure::{Context, Result};
use crate::output::{Destination, Report, Stream};

const DIRECTORY: &str = "/dev/shm";
/// A longer list of values is cut short in the text report.
const SHOWN_VALUES: usize = 32;

#[derive(Clone, Default)]
pub struct NamedObject {
    pub kind: &'static str,
    pub name: String,
    pub path: PathBuf,
    pub values: Vec<u64>,
    pub detail: Option<String>,
    /// Why it could not be read.
    pub problem: Option<String>,
    pub holders: Vec<Party>,
    pub waiters: Vec<Party>,
}

#[derive(Clone)]
pub struct Party {
    pub thread: Thread,
    pub detail: Option<String>,
}

impl Party {
    fn new(pid: Pid, tid: Pid, detail: Option<String>) -> Self {
        Self {
            thread: Thread {
                pid: Some(pid),
                tid,
                name: procfs::thread_name(tid),
                ended: false,
            },
            detail,
        }
    }
}

impl Display for Party {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "{} of process {}",
            self.thread,
            self.thread.pid.unwrap_or(0)
        )?;
        self.detail
            .iter()
            .try_for_each(|detail| write!(out, ": {detail}"))
    }
}

impl NamedObject {
    pub fn state(&self) -> String {
        let shown: Vec<String> = self
            .values
            .iter()
            .take(SHOWN_VALUES)
            .map(u64::to_string)
            .collect();
        let values = match self.values.len() {
            0 => None,
            1 => Some(format!("value {}", shown[0])),
            2..=SHOWN_VALUES => Some(format!("values {}", shown.join(" "))),
            all => Some(format!(
                "values {} and {} more",
                shown.join(" "),
                all - SHOWN_VALUES
            )),
        };
        let problem = self
            .problem
            .as_ref()
            .map(|problem| format!("cannot be read: {problem}"));
        [values, self.detail.clone(), problem]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ")
    }
}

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

/// At most `limit` bytes from the start of `file`.
fn read_start(mut file: &File, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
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
