//! Record-lock tables.

use std::collections::HashSet;
use std::fs::File;
use std::io;

use rsync_posix_detector::procfs;
use rsync_posix_detector::tables::{self, Table};
use rsync_posix_formats::record::{Mode, Name, Problem, Span, Token};

use crate::report::{NamedObject, Party};
use crate::sys::read_start;

/// A table can hold millions.
const SHOWN_RANGES: usize = 1000;

pub fn read(file: &File, name: Name, object: &mut NamedObject) -> io::Result<()> {
    let mut table = Table::decode(|| read_start(file, tables::MAX_LENGTH).unwrap_or_default())
        .map_err(|problem| {
            io::Error::other(match problem {
                Problem::UnknownVersion(version) => format!("unknown format version {version}"),
                Problem::Damaged => "damaged".into(),
            })
        })?;
    table.waiting.sort_by_key(|waiting| waiting.request.ticket);
    if !table.path.is_empty() {
        object.name = table.path;
    }
    // A dead owner stays in the table until somebody runs into it.
    let tokens = kernel_lock_starts(name.inode)?;
    let is_alive = |serial| {
        tokens.contains(
            &Token {
                table: name.id,
                serial,
            }
            .span()
            .first,
        )
    };
    let held: Vec<_> = table
        .held
        .iter()
        .filter(|held| is_alive(held.owner.serial))
        .collect();
    let cut = if held.len() > SHOWN_RANGES {
        format!(" (the first {SHOWN_RANGES} are listed)")
    } else {
        String::new()
    };
    object.detail = Some(format!("ranges held: {}{cut}", held.len()));
    for held in held.iter().take(SHOWN_RANGES) {
        let (pid, thread) = (held.owner.pid, held.owner.thread);
        object.holders.push(Party::new(
            pid,
            if thread == 0 { pid } else { thread },
            range(held.mode, held.span),
        ));
    }
    for waiting in table
        .waiting
        .iter()
        .filter(|waiting| !procfs::has_ended(waiting.waiter.thread))
    {
        let waiter = waiting.waiter;
        object.waiters.push(Party::new(
            waiter.pid,
            waiter.thread,
            range(waiter.mode, waiting.request.span),
        ));
    }
    Ok(())
}

fn range(mode: Mode, span: Span) -> Option<String> {
    Some(format!(
        "{} to {}",
        tables::bytes(span),
        if mode == Mode::Read { "read" } else { "write" }
    ))
}

/// A line of `/proc/locks` ends in `MAJOR:MINOR:INODE START END`.
fn kernel_lock_starts(inode: u64) -> io::Result<HashSet<u64>> {
    let start = |line: &str| {
        let mut fields = line.split_whitespace().rev().skip(1);
        let start = fields.next()?.parse().ok()?;
        (fields.next()?.rsplit(':').next()?.parse() == Ok(inode)).then_some(start)
    };
    Ok(std::fs::read_to_string("/proc/locks")?
        .lines()
        .filter_map(start)
        .collect())
}
