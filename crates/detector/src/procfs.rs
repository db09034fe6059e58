//! What the kernel tells about processes and threads.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use rsync_posix_task::{Stat, Task};

/// A process or thread id.
pub type Pid = u32;

/// The numbered entries of a directory, in order.
pub fn numbered(directory: &str) -> Vec<Pid> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    Vec::from_iter(BTreeSet::from_iter(ids))
}

/// A file of a thread. `/proc/TID` works for any thread, though only leaders are listed there.
pub fn read(tid: Pid, file: &str) -> Option<String> {
    let bytes = fs::read(format!("/proc/{tid}/task/{tid}/{file}")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

pub fn thread_name(tid: Pid) -> Option<String> {
    let mut name = read(tid, "comm")?;
    name.pop();
    Some(name)
}

pub fn stat(tid: Pid) -> Option<Stat> {
    Stat::parse(read(tid, "stat")?.as_bytes())
}

/// The threads of a process that have not ended. Only a leader lingers after its end.
pub fn live_threads(pid: Pid) -> Vec<Pid> {
    let mut threads = numbered(&format!("/proc/{pid}/task"));
    if stat(pid).is_none_or(|leader| leader.is_zombie()) {
        threads.retain(|&tid| tid != pid);
    }
    threads
}

/// Whether a thread is certainly over. `/proc` alone cannot say: it may hide other users.
pub fn has_ended(tid: Pid) -> bool {
    Task::Thread(tid).has_ended(stat(tid).as_ref())
}

/// The same of a whole process.
pub fn has_process_ended(pid: Pid) -> bool {
    Task::Process(pid).has_ended(stat(pid).as_ref())
}

pub fn is_thread_of(pid: Pid, tid: Pid) -> bool {
    Status::of(tid).and_then(|status| status.process()) == Some(pid) && !has_ended(tid)
}

/// A thread's `status` file.
pub struct Status(String);

impl Status {
    pub fn of(tid: Pid) -> Option<Self> {
        read(tid, "status").map(Self)
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let mut lines = self.0.lines();
        lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }

    fn last_word(&self, field: &str) -> Option<&str> {
        self.field(field)?.split_whitespace().next_back()
    }

    pub fn process(&self) -> Option<Pid> {
        self.last_word("Tgid")?.parse().ok()
    }

    /// The id by which the thread knows itself, in its own PID namespace.
    pub fn own_id(&self) -> Option<Pid> {
        self.last_word("NSpid")?.parse().ok()
    }

    /// A set such as `SigCgt` or `CapEff`.
    pub fn bits(&self, field: &str) -> Option<u64> {
        u64::from_str_radix(self.last_word(field)?, 16).ok()
    }

    pub fn number(&self, field: &str) -> Option<u64> {
        self.last_word(field)?.parse().ok()
    }
}

/// Whether a thread is in our own namespace of the given kind, as far as we may know.
pub fn shares_namespace(tid: Pid, kind: &str) -> bool {
    let ours = fs::read_link(format!("/proc/thread-self/ns/{kind}")).ok();
    fs::read_link(format!("/proc/{tid}/ns/{kind}")).map_or(true, |theirs| Some(theirs) == ours)
}

/// The futex call in which a thread sleeps.
pub struct FutexSleep {
    pub word: u64,
    pub timed: bool,
    /// Where the call was made.
    pub pc: u64,
}

impl FutexSleep {
    pub fn of(tid: Pid) -> Option<Self> {
        let text = read(tid, "syscall")?;
        let mut fields = text.trim_end().split(' ');
        let call: libc::c_long = fields.next()?.parse().ok()?;
        let mut arguments = fields.map(|field| u64::from_str_radix(field.get(2..)?, 16).ok());
        let sleep = Self {
            word: arguments.next()??,
            timed: arguments.nth(2)?? != 0,
            pc: arguments.next_back()??,
        };
        let is_futex = call == libc::SYS_futex || call == libc::SYS_futex_waitv;
        // A stopped thread shows its call too, but may already have been woken.
        (is_futex && stat(tid)?.is_asleep()).then_some(sleep)
    }
}

/// All that a process which has changed its user may learn of its threads' sleep.
pub fn is_in_some_futex(tid: Pid) -> bool {
    // A kernel without symbols gives 0 for every thread.
    let is_futex =
        |place: String| place == "0" || place.contains("futex") || place.contains("rt_mutex");
    read(tid, "wchan").is_some_and(is_futex) && stat(tid).is_some_and(|stat| stat.is_asleep())
}

/// An address inside a thread's control block: the head of the robust list that glibc registers.
/// Neither glibc nor nix wraps the call.
pub fn control_block(tid: Pid) -> Option<u64> {
    let (mut head, mut size) = (0u64, 0usize);
    // SAFETY: both pointers are to live words of the right size.
    let result =
        unsafe { libc::syscall(libc::SYS_get_robust_list, tid, &raw mut head, &raw mut size) };
    (result == 0 && head != 0).then_some(head)
}

/// Names a file across processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// A line of `/proc/PID/maps`.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub shared: bool,
    pub offset: u64,
    pub file: FileId,
    pub path: PathBuf,
    pub deleted: bool,
}

impl Mapping {
    pub fn all(tid: Pid) -> Vec<Self> {
        let text = fs::read(format!("/proc/{tid}/maps")).unwrap_or_default();
        text.split(|&byte| byte == b'\n')
            .filter_map(Self::parse)
            .collect()
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut word = || str::from_utf8(fields.next()?).ok();
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = word()?.split_once('-')?;
        let shared = word()?.ends_with('s');
        let offset = hex(word()?)?;
        let (major, minor) = word()?.split_once(':')?;
        let device = libc::makedev(hex(major)? as u32, hex(minor)? as u32);
        let file = FileId {
            device,
            inode: word()?.parse().ok()?,
        };
        let path = fields.next().unwrap_or_default().trim_ascii_start();
        let unlinked = path.strip_suffix(b" (deleted)");
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            shared,
            offset,
            file,
            path: unescaped(unlinked.unwrap_or(path)),
            deleted: unlinked.is_some(),
        })
    }
}

/// The kernel spells out a line feed, and nothing else.
fn unescaped(mut text: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let [first, rest @ ..] = text {
        let after_escape = text.strip_prefix(br"\012");
        path.push(after_escape.map_or(*first, |_| b'\n'));
        text = after_escape.unwrap_or(rest);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_keeps_the_spaces_and_line_feeds_in_its_path() {
        let line = br"7f00-8f00 rw-s 00001000 00:1a 42      /dev/shm/two words\012more (deleted)";
        let expected = Mapping {
            addresses: 0x7f00..0x8f00,
            shared: true,
            offset: 0x1000,
            file: FileId {
                device: libc::makedev(0, 0x1a),
                inode: 42,
            },
            path: "/dev/shm/two words\nmore".into(),
            deleted: true,
        };
        assert_eq!(Mapping::parse(line), Some(expected));
    }

    #[test]
    fn a_thread_name_cannot_shift_the_fields() {
        let check = || {
            let tid = nix::unistd::gettid().as_raw() as Pid;
            assert_eq!(
                stat(tid).unwrap().parent,
                std::os::unix::process::parent_id()
            );
            assert_eq!(Status::of(tid).unwrap().process(), Some(std::process::id()));
        };
        let thread = std::thread::Builder::new().name(") Z 1\nTgid: 1".into());
        thread.spawn(check).unwrap().join().unwrap();
    }
}
