//! The kernel's `fcntl`, open-file-description and `flock` locks.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use rsync_posix_detector::blocked::Descriptor;
use rsync_posix_detector::process::Process;
use rsync_posix_detector::report::Lock;
use rsync_posix_detector::{Pid, tables};
use rsync_posix_formats::record::Span;
use rsync_posix_formats::watch::Kind;

use super::calls::Call;
use super::sharing::{Circle, Info};
use crate::sys;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// It belongs to a process; the others to an open file, which processes may share.
    Posix,
    OpenFile,
    Flock,
}

/// A line of `/proc/locks` or `fdinfo`, or a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FileLock {
    class: Class,
    is_exclusive: bool,
    /// The process that took it, where the kernel keeps that.
    taker: Option<Pid>,
    inode: u64,
    first: u64,
    last: u64,
}

impl FileLock {
    /// `None` for a lease, and for a waiter's line.
    fn parse(line: &str) -> Option<Self> {
        let words: Vec<&str> = line.split_whitespace().collect();
        let [_, class, _, mode, taker, file, first, last] = words[..] else {
            return None;
        };
        Some(Self {
            class: match class {
                "POSIX" => Class::Posix,
                "OFDLCK" => Class::OpenFile,
                "FLOCK" => Class::Flock,
                _ => return None,
            },
            is_exclusive: mode == "WRITE",
            taker: taker.parse().ok().filter(|&pid| pid != 0),
            inode: file.rsplit(':').next()?.parse().ok()?,
            first: first.parse().ok()?,
            last: last.parse().unwrap_or(Span::FOREVER),
        })
    }

    fn requested(process: &Process, tid: Pid, call: Call, file: &fs::Metadata) -> Option<Self> {
        let whole = Self {
            class: Class::Flock,
            is_exclusive: call.arguments[1] as i32 & libc::LOCK_EX != 0,
            taker: None,
            inode: file.ino(),
            first: 0,
            last: Span::FOREVER,
        };
        let class = match call.arguments[1] as i32 {
            _ if call.number == libc::SYS_flock => return Some(whole),
            libc::F_SETLKW => Class::Posix,
            libc::F_OFD_SETLKW => Class::OpenFile,
            _ => return None,
        };
        let [type_and_whence, start, length] = process.memory().words(call.arguments[2])?;
        let base = match i32::from((type_and_whence >> 16) as u16) {
            libc::SEEK_CUR => Info::of(tid, call.descriptor()).number("pos", 10)?,
            libc::SEEK_END => file.len(),
            _ => 0,
        };
        let start = base.checked_add_signed(start as i64)?;
        let other_end = start.checked_add_signed(length as i64)?;
        Some(Self {
            class,
            is_exclusive: i32::from(type_and_whence as u16) == libc::F_WRLCK,
            first: start.min(other_end),
            last: match length {
                0 => Span::FOREVER,
                _ => start.max(other_end) - 1,
            },
            ..whole
        })
    }

    fn excludes(&self, other: &Self) -> bool {
        (self.class == Class::Flock) == (other.class == Class::Flock)
            && self.inode == other.inode
            && (self.is_exclusive || other.is_exclusive)
            && self.first <= other.last
            && other.first <= self.last
    }
}

/// The wait of thread `tid` in `flock` or `fcntl`.
pub fn awaited(circle: &Circle, process: &Process, tid: Pid, call: Call) -> Option<Descriptor> {
    let own = call.descriptor();
    let link = format!("/proc/{tid}/fd/{own}");
    let (path, file) = (fs::read_link(&link).ok()?, fs::metadata(&link).ok()?);
    let wanted = FileLock::requested(process, tid, call, &file)?;
    let obstacles = |info: Info| -> Vec<FileLock> {
        let locks = info.values("lock").filter_map(FileLock::parse);
        locks.filter(|it| it.excludes(&wanted)).collect()
    };
    let through_own = obstacles(Info::of(tid, own));

    // Equal lines may be of different open files. Taking them for one only proves less.
    let mut holders = BTreeMap::<FileLock, Vec<Pid>>::new();
    for (pid, belongings) in circle.candidates() {
        let reader = belongings.reader;
        for (number, _) in belongings
            .descriptors
            .iter()
            .filter(|it| it.1.is_absolute())
        {
            for lock in obstacles(Info::of(reader, *number)) {
                let is_own = lock.class == wanted.class
                    && match lock.class {
                        Class::Posix => pid == process.pid,
                        _ => sys::is_same_open_file((tid, own), (reader, *number))
                            .unwrap_or(through_own.contains(&lock)),
                    };
                let theirs = fs::metadata(format!("/proc/{reader}/fd/{number}"));
                if !is_own && theirs.is_ok_and(|it| it.dev() == file.dev()) {
                    holders.entry(lock).or_default().push(pid);
                }
            }
        }
    }
    let mut groups: Vec<Vec<Pid>> = holders.into_values().collect();
    groups.iter_mut().for_each(Vec::dedup);
    let is_open_to_others = circle.may_hide_more(&groups.concat());
    if groups.is_empty() {
        // Of a process that we have not asked, or may not ask, the kernel still gives the id.
        let all = fs::read_to_string("/proc/locks").unwrap_or_default();
        let locks = all.lines().filter_map(FileLock::parse);
        let takers = locks
            .filter(|it| it.excludes(&wanted))
            .filter_map(|it| it.taker);
        groups.push(takers.filter(|&pid| pid != process.pid).collect());
        groups[0].iter().for_each(|&pid| circle.meet(pid));
    }

    let (first, last) = (wanted.first, wanted.last);
    let (kind, range) = match wanted.class {
        Class::Flock => (Kind::FileLock, String::new()),
        _ => (
            Kind::RecordLock,
            tables::bytes(Span { first, last }) + " of ",
        ),
    };
    Some(Descriptor {
        lock: Lock {
            id: format!("{range}{}:{}", file.dev(), file.ino()),
            kind,
            name: None,
            class: None,
            scope: None,
            location: format!("{range}{}", path.display()),
            origin: None,
        },
        side: if wanted.is_exclusive {
            Kind::WriteLock
        } else {
            Kind::ReadLock
        },
        groups,
        is_open_to_others,
    })
}

#[cfg(test)]
mod tests {
    use super::FileLock;

    #[test]
    fn locks_conflict_by_class_mode_and_range() {
        let lock = |text| FileLock::parse(&format!("1: {text}")).unwrap();
        let held = lock("POSIX ADVISORY READ 7 fe:00:42 10 19");
        assert!(held.excludes(&lock("OFDLCK ADVISORY WRITE -1 fe:00:42 19 EOF")));
        assert!(!held.excludes(&lock("OFDLCK ADVISORY WRITE -1 fe:00:42 20 EOF")));
        assert!(!held.excludes(&lock("POSIX ADVISORY READ 8 fe:00:42 0 EOF")));
        assert!(!held.excludes(&lock("FLOCK ADVISORY WRITE 8 fe:00:42 0 EOF")));
        assert_eq!(
            FileLock::parse("1: -> POSIX ADVISORY WRITE 8 fe:00:42 0 EOF"),
            None
        );
    }
}
