//! Reports as text for people.

use std::fmt::{self, Display, Formatter, Write};

use rsync_posix_formats::watch::Kind;

use crate::groups::by_stack;
use crate::holder::HolderState;
use crate::naming::file_name;
use crate::report::{Action, Fault, Finding, Frame, Lock, LockOrigin, Step, Thread, Trace};

/// The rest of a stack is in the JSON report.
const SHOWN_FRAMES: usize = 6;
/// Of the stack that a thread has now.
const SHOWN_LIVE_FRAMES: usize = 16;
const SHOWN_CHILDREN: usize = 8;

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

impl Lock {
    pub fn noun(&self) -> String {
        Printable(self.class.as_deref().unwrap_or(self.kind.noun())).to_string()
    }
}

impl Display for Lock {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.name {
            Some(name) => {
                write!(out, "{} `{}`", self.noun(), Printable(name))?;
                let mut scope = self.scope.iter();
                scope.try_for_each(|function| write!(out, " of {}", Printable(function)))
            }
            None => write!(out, "{} at {}", self.noun(), Printable(&self.location)),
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
        match self.fault {
            Fault::AllBlocked => Grouped(&self.traces).fmt(out)?,
            _ => (self.traces.iter()).try_for_each(|trace| write!(out, "\n{trace}"))?,
        }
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
            .try_for_each(|step| write_step(out, step, self))?;
        let has_only_steps = self.position.is_none() && self.joins.is_none();
        if self.wait().is_some() || (has_only_steps && !self.steps.is_empty()) {
            return Ok(());
        }
        writeln!(out, "    {}", Headline(self))?;
        (self.position.iter())
            .try_for_each(|it| write_stack(out, "at", &it.stack, SHOWN_LIVE_FRAMES))
    }
}

impl Trace {
    pub fn wait(&self) -> Option<&Step> {
        let last = self.steps.last();
        last.filter(|step| matches!(step.action, Action::Waits { .. }))
    }
}

/// What a thread is doing, in one line.
pub struct Headline<'a>(pub &'a Trace);

impl Display for Headline<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let trace = self.0;
        let position = trace.position.as_ref();
        if let Some(step) = trace.wait() {
            write_action(out, step, &trace.thread)?;
            // The other kinds say by themselves what was called.
            if step.lock.class.is_none()
                && !matches!(step.lock.kind, Kind::Futex | Kind::FutexLock | Kind::Pipe)
            {
                return Ok(());
            }
        } else if let Some(other) = &trace.joins {
            return write!(out, "waits for {other} to end");
        } else if !trace.children.is_empty() {
            for (index, child) in trace.children.iter().take(SHOWN_CHILDREN).enumerate() {
                let lead = if index == 0 { "waits for child" } else { " or" };
                write!(out, "{lead} {}", AsProcess(child))?;
            }
            if trace.children.len() > SHOWN_CHILDREN {
                write!(out, " or another")?;
            }
            write!(out, " to end")?;
        } else {
            Printable(position.map_or("has not been seen", |it| &it.activity)).fmt(out)?;
        }
        let mut through = position.iter().flat_map(|it| &it.through);
        through.try_for_each(|function| write!(out, ", in {}", Printable(function)))
    }
}

/// A thread that stands for its process.
struct AsProcess<'a>(&'a Thread);

impl Display for AsProcess<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match &self.0.name {
            Some(name) => write!(out, "process \"{}\" ({})", Printable(name), self.0.tid),
            None => write!(out, "process {}", self.0.tid),
        }
    }
}

fn write_action(out: &mut Formatter, step: &Step, thread: &Thread) -> fmt::Result {
    let location = Printable(&step.lock.location);
    match (step.lock.kind, step.access) {
        (Kind::Pipe, Kind::ReadLock) => write!(out, "waits to read from empty pipe {location}"),
        (Kind::Pipe, _) => write!(out, "waits to write to full pipe {location}"),
        _ => write!(out, "{} {}{}", step.verb(), step.lock, step.side()),
    }?;
    let Action::Waits { timed, holders } = &step.action else {
        return Ok(());
    };
    write!(out, "{}", if *timed { " until a deadline" } else { "" })?;
    for (index, (holder, state)) in holders.iter().enumerate() {
        let process = AsProcess(holder);
        match state {
            HolderState::Holds if holder == thread => write!(out, ", which it holds itself"),
            HolderState::Holds | HolderState::Gone => write!(out, ", held by {holder}"),
            HolderState::Queued => write!(out, ", behind the waiting writer {holder}"),
            HolderState::BeforeFork => write!(out, ", held since before a fork by {holder}"),
            HolderState::LastTaker => write!(out, ", last taken by {holder}"),
            HolderState::Process => write!(out, ", held by {process}"),
            HolderState::OtherEnd if index == 0 => {
                write!(out, ", whose other end is open in {process}")
            }
            HolderState::OtherEnd => write!(out, " and {process}"),
        }?;
    }
    Ok(())
}

fn write_step(out: &mut Formatter, step: &Step, trace: &Trace) -> fmt::Result {
    write!(out, "    ")?;
    let (label, limit) = match step.action {
        Action::Holds => ("taken at", SHOWN_FRAMES),
        Action::Waits { .. } if trace.position.is_some() => ("at", SHOWN_LIVE_FRAMES),
        _ => ("at", SHOWN_FRAMES),
    };
    match step.action {
        Action::Waits { .. } => Headline(trace).fmt(out),
        _ => write_action(out, step, &trace.thread),
    }?;
    writeln!(out)?;
    write_stack(out, label, &step.stack, limit)?;
    let is_global = step.lock.name.is_some() && !step.lock.location.starts_with("0x");
    match &step.lock.origin {
        Some(origin) if !is_global && origin.stack != step.stack => {
            let sites: Vec<String> = origin.stack.iter().take(2).map(Frame::to_string).collect();
            writeln!(out, "      {} at {}", origin.verb(), sites.join(" from "))
        }
        _ => Ok(()),
    }
}

fn write_stack(out: &mut Formatter, label: &str, stack: &[Frame], limit: usize) -> fmt::Result {
    let Some((site, callers)) = stack.split_first() else {
        return Ok(());
    };
    writeln!(out, "      {label} {site}")?;
    if let (Some(line), Some(source)) = (site.line, &site.source) {
        writeln!(out, "      {line:>5} | {}", Printable(source))?;
    }
    callers
        .iter()
        .take(limit - 1)
        .try_for_each(|caller| match &caller.interrupted_by {
            Some(signal) => writeln!(out, "        interrupted by {signal} at {caller}"),
            None => writeln!(out, "        from {caller}"),
        })
}

/// So few threads are each told in full, unless they are alike in everything.
const FEW: usize = 8;

/// How many of a group are listed.
const LISTED: usize = 6;

/// Each trace or group of them, after an empty line.
pub struct Grouped<'a>(pub &'a [Trace]);

impl Display for Grouped<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        for group in by_stack(self.0) {
            let (first, others) = (group[0], &group[1..]);
            let headline = |trace| Headline(trace).to_string();
            let are_alike = others.iter().all(|it| headline(it) == headline(first));
            if group.len() <= if are_alike { 2 } else { FEW } {
                group.iter().try_for_each(|it| write!(out, "\n{it}"))?;
                continue;
            }
            write!(out, "\n{first}")?;
            writeln!(
                out,
                "    {} more threads have the same stack:",
                others.len()
            )?;
            for other in others.iter().take(LISTED) {
                write!(out, "      {}", other.thread)?;
                if other.thread.pid != first.thread.pid {
                    write!(out, " of process {}", other.thread.pid.unwrap_or(0))?;
                }
                if !are_alike {
                    write!(out, " {}", Headline(other))?;
                }
                writeln!(out)?;
            }
            if others.len() > LISTED {
                writeln!(out, "      and {} more", others.len() - LISTED)?;
            }
        }
        Ok(())
    }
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
