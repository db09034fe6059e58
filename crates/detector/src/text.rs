//! Reports as text for people.

use std::fmt::{self, Display, Formatter, Write};

use rsync_posix_formats::watch::Kind;

use crate::holder::HolderState;
use crate::naming::file_name;
use crate::report::{Action, Finding, Frame, Lock, LockOrigin, Step, Thread, Trace};

/// The rest of a stack is in the JSON report.
const SHOWN_FRAMES: usize = 6;

/// Text from the program, with what could steer a terminal or forge a line spelled out.
pub struct Printable<'a>(pub &'a str);

impl Display for Printable<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|character| {
            let is_layout = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || is_layout {
                write!(out, "{}", character.escape_default())
            } else {
                out.write_char(character)
            }
        })
    }
}

/// `function (file:line)`, or as much of that as is known.
impl Display for Frame {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let place = match (&self.file, self.line, &self.module) {
            (Some(file), Some(line), _) => format!("{}:{line}", file_name(file)),
            (_, _, Some(module)) => format!("{}+{:#x}", file_name(module), self.offset),
            _ => format!("{:#x}", self.offset),
        };
        match &self.function {
            Some(function) => write!(out, "{} ({})", Printable(function), Printable(&place)),
            None => Printable(&place).fmt(out),
        }
    }
}

impl Display for Thread {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.name {
            Some(name) => write!(out, "thread \"{}\" ({})", Printable(name), self.tid),
            None => write!(out, "thread {}", self.tid),
        }
    }
}

impl Display for Lock {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.name {
            Some(name) => write!(out, "{} `{}`", self.kind.noun(), Printable(name)),
            None => write!(out, "{} at {}", self.kind.noun(), Printable(&self.location)),
        }
    }
}

impl LockOrigin {
    pub fn verb(&self) -> &'static str {
        if self.initialised {
            "initialised"
        } else {
            "first used"
        }
    }
}

impl Step {
    pub fn verb(&self) -> &'static str {
        match self.action {
            Action::Holds => "holds",
            Action::Waits { .. } => "waits for",
            Action::Takes => "then takes",
            Action::Destroys => "destroys",
        }
    }

    pub fn side(&self) -> &'static str {
        match (&self.action, self.access) {
            (Action::Destroys, _) => "",
            (_, Kind::ReadLock) => " to read",
            (_, Kind::WriteLock) => " to write",
            _ => "",
        }
    }
}

impl Finding {
    pub fn severity(&self) -> &'static str {
        if self.is_warning { "warning" } else { "error" }
    }
}

impl Display for Finding {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(
            out,
            "{}[{}]: {}",
            self.severity(),
            self.fault.code(),
            self.summary
        )?;
        self.traces
            .iter()
            .try_for_each(|trace| write!(out, "\n{trace}"))?;
        if !self.notes.is_empty() {
            writeln!(out)?;
        }
        self.notes
            .iter()
            .try_for_each(|note| writeln!(out, "  note: {note}"))
    }
}

impl Display for Trace {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "  {}", self.thread)?;
        if let Some(pid) = self.thread.pid {
            write!(out, " of process {pid}")?;
        }
        writeln!(
            out,
            "{}",
            if self.thread.ended {
                ", which has ended"
            } else {
                ""
            }
        )?;
        self.steps
            .iter()
            .try_for_each(|step| write_step(out, step, &self.thread))?;
        match &self.joins {
            Some(other) => writeln!(out, "    waits for {other} to end"),
            None if self.steps.is_empty() => writeln!(out, "    waits for no lock"),
            None => Ok(()),
        }
    }
}

fn write_step(out: &mut Formatter, step: &Step, thread: &Thread) -> fmt::Result {
    write!(out, "    {} {}{}", step.verb(), step.lock, step.side())?;
    if let Action::Waits { timed, holders } = &step.action {
        write!(out, "{}", if *timed { " until a deadline" } else { "" })?;
        for (holder, state) in holders {
            match state {
                HolderState::Holds if holder == thread => write!(out, ", which it holds itself"),
                HolderState::Holds | HolderState::Gone => write!(out, ", held by {holder}"),
                HolderState::Queued => write!(out, ", behind the waiting writer {holder}"),
                HolderState::BeforeFork => write!(out, ", held since before a fork by {holder}"),
                HolderState::LastTaker => write!(out, ", last taken by {holder}"),
            }?;
        }
    }
    writeln!(out)?;
    let label = if matches!(step.action, Action::Holds) {
        "taken at"
    } else {
        "at"
    };
    write_stack(out, label, &step.stack)?;
    match &step.lock.origin {
        Some(origin) if step.lock.name.is_none() && origin.stack != step.stack => {
            let sites: Vec<String> = origin.stack.iter().take(2).map(Frame::to_string).collect();
            writeln!(out, "      {} at {}", origin.verb(), sites.join(" from "))
        }
        _ => Ok(()),
    }
}

fn write_stack(out: &mut Formatter, label: &str, stack: &[Frame]) -> fmt::Result {
    let Some((site, callers)) = stack.split_first() else {
        return Ok(());
    };
    writeln!(out, "      {label} {site}")?;
    if let (Some(line), Some(source)) = (site.line, &site.source) {
        writeln!(out, "      {line:>5} | {}", Printable(source))?;
    }
    callers
        .iter()
        .take(SHOWN_FRAMES - 1)
        .try_for_each(|caller| writeln!(out, "        from {caller}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_steer_a_terminal() {
        let shown = Printable("a\x1b[2J\nb\u{9b}\u{202e}é").to_string();
        assert_eq!(shown, r"a\u{1b}[2J\nb\u{9b}\u{202e}é");
    }
}
