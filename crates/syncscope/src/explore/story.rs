//! Turns a run's events into a story: a chapter for each stretch of one thread, with a row for each
//! source line at which it did something that concerns the others.

use std::collections::{BTreeMap, HashMap};

use rsync_posix_detector::report::Frame;
use rsync_posix_explorer_protocol::{Action, Event, NO_THREAD, Record};

use super::names::{Names, Place};
use super::run::{Schedule, signal_name};
use crate::output::duration;
use crate::symbols::Files;

/// A short story shows this many chapters whatever they hold, and of a long chapter the first and
/// the last rows.
const CHAPTERS: usize = 12;
const FIRST_ROWS: usize = 3;
const LAST_ROWS: usize = 6;
const PHRASES: usize = 4;

/// By a part of the function's name: what the call does, and what it does it to.
const CALLS: [(&str, &str, &str); 18] = [
    ("unlock", "unlocks", "lock"),
    ("_try", "tries", "object"),
    ("rdlock", "read-locks", "lock"),
    ("wrlock", "write-locks", "lock"),
    ("mutex_destroy", "destroys", "lock"),
    ("cond_signal", "signals", "condvar"),
    ("cnd_signal", "signals", "condvar"),
    ("broadcast", "broadcasts on", "condvar"),
    ("cond_", "waits on", "condvar"),
    ("cnd_", "waits on", "condvar"),
    ("sem_post", "posts", "semaphore"),
    ("sem_getvalue", "reads", "semaphore"),
    ("sem_", "takes", "semaphore"),
    ("barrier", "arrives at", "barrier"),
    ("futex_wake", "wakes the waiters of", "futex"),
    ("futex_wait", "waits on", "futex"),
    ("once", "passes", "once-control"),
    ("lock", "locks", "lock"),
];

pub struct Step {
    pub action: Action,
    /// A phrase whose subject is the thread.
    pub text: String,
    pub call: Option<String>,
    pub address: Option<u64>,
    pub variable: Option<String>,
    pub value: Option<i64>,
    pub other: Option<u32>,
    pub stack: Vec<Frame>,
    /// It happened inside the standard library, and is worth telling only if nothing else is.
    is_internal: bool,
}

pub struct Chapter {
    pub thread: u32,
    pub steps: Vec<Step>,
}

#[derive(Default)]
pub struct Story {
    pub chapters: Vec<Chapter>,
    /// Where each thread is when a deadlock has set in.
    pub stuck: Vec<Chapter>,
    pub thread_names: BTreeMap<u32, String>,
}

/// The steps at one source line.
pub struct Row<'a> {
    pub frame: Option<&'a Frame>,
    pub text: String,
    /// Of the last step.
    pub action: Action,
}

pub enum Part<'a> {
    Chapter(u32, Vec<Row<'a>>),
    Omission(String),
}

fn is_access(action: Action) -> bool {
    matches!(action, Action::Read | Action::Write | Action::Update)
}

/// The words that several threads use and one of them writes.
fn shared_words(events: &[Event]) -> impl Fn(u64) -> bool {
    let mut words = HashMap::<u64, (u32, bool, bool)>::new();
    for event in events.iter().filter(|event| event.address != 0) {
        let is_pending = event.action() == Action::Preempted
            && [&b"read"[..], b"write", b"update"].contains(&event.name.bytes());
        if is_access(event.action()) || is_pending {
            let (first, is_shared, is_written) =
                words
                    .entry(event.address / 4)
                    .or_insert((event.thread, false, false));
            *is_shared |= *first != event.thread;
            *is_written |= event.action() != Action::Read && event.name.bytes() != b"read";
        }
    }
    move |address| {
        words
            .get(&(address / 4))
            .is_some_and(|word| word.1 && word.2)
    }
}

fn signed(event: &Event) -> Option<i64> {
    let unused = 64_u32
        .checked_sub(event.size.checked_mul(8)?)
        .filter(|&bits| bits < 64)?;
    Some((event.value.get()? << unused) as i64 >> unused)
}

fn thread_label(thread: u32) -> String {
    if thread == 0 {
        "main".into()
    } else {
        format!("thread {thread}")
    }
}

pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    let ending = if noun.ends_with("ch") { "es" } else { "s" };
    format!("{number} {noun}{}", if number == 1 { "" } else { ending })
}

fn call_phrase(event: &Event, name: &str, names: &mut Names) -> String {
    let known = CALLS
        .iter()
        .find(|call| name.contains(call.0))
        .filter(|_| event.address != 0);
    match known {
        _ if event.other != NO_THREAD && name.contains("join") => {
            format!("joins {}", thread_label(event.other))
        }
        _ if event.other != NO_THREAD && name.contains("cancel") => {
            format!("cancels {}", thread_label(event.other))
        }
        Some((_, verb, noun)) => format!("{verb} {}", names.object(event.address, noun)),
        None if name.starts_with("_Zd") => "calls delete".into(),
        None if name.starts_with("_Z") => "prints".into(),
        None => format!(
            "calls {}",
            name.trim_start_matches("__").trim_end_matches("_chk")
        ),
    }
}

fn wait_phrase(event: &Event, name: &str, names: &mut Names) -> String {
    let noun = CALLS
        .iter()
        .find(|call| name.contains(call.0))
        .map_or("memory", |call| call.2);
    let other = thread_label(event.other);
    match (name, event.address) {
        ("", 0) => "spins".into(),
        ("", address) => format!("spins on {}", names.object(address, noun)),
        (_, 0) if event.other != NO_THREAD => format!("waits for {other} to end"),
        (_, 0) if name.contains("sleep") => "sleeps".into(),
        (_, 0) => format!("waits in {name}"),
        (_, address) if event.other == event.thread => format!(
            "waits for {}, which it holds itself",
            names.object(address, "lock")
        ),
        (_, address) if event.other != NO_THREAD => format!(
            "waits for {}, held by {other}",
            names.object(address, "lock")
        ),
        (_, address) => format!("waits on {}", names.object(address, noun)),
    }
}

fn phrase(event: &Event, name: &str, names: &mut Names) -> String {
    let value = match signed(event) {
        Some(value) if value.unsigned_abs() >= 1 << 32 => Some(format!("{value:#x}")),
        value => value.map(|value| value.to_string()),
    };
    let with_value = |verb: &str, link: &str, names: &mut Names| {
        format!(
            "{verb} {}{}",
            names.object(event.address, "memory"),
            value
                .as_ref()
                .map_or(String::new(), |value| format!("{link}{value}"))
        )
    };
    let number = event.value.get().unwrap_or(0);
    match event.action() {
        Action::Gap => "goes on for long".into(),
        Action::Start | Action::Rename => "starts".into(),
        Action::Create => format!("starts {}", thread_label(event.other)),
        Action::Call => call_phrase(event, name, names),
        Action::Wait | Action::Stuck => wait_phrase(event, name, names),
        Action::Timeout => {
            let what = if name.contains("sleep") {
                "wakes"
            } else {
                "times out"
            };
            match event.address {
                0 => what.into(),
                delay => format!("{what}, as the others are held up for {}", duration(delay)),
            }
        }
        Action::Spurious => "wakes for no reason".into(),
        Action::Read => with_value("reads", " as ", names),
        Action::Write => with_value("writes", " = ", names),
        Action::Update => with_value("changes", " to ", names),
        Action::Preempted => match name {
            "" => "is preempted".into(),
            "read" | "write" | "update" if event.address != 0 => format!(
                "is preempted before it {name}s {}",
                names.object(event.address, "memory")
            ),
            "pthread_exit" => "is preempted before it ends".into(),
            "exit" | "_exit" => "is preempted before the process ends".into(),
            "sched_yield" => "yields".into(),
            _ => format!("is preempted before it {}", call_phrase(event, name, names)),
        },
        Action::End => "ends".into(),
        Action::Crash if number == libc::SIGABRT as u64 => "aborts".into(),
        Action::Crash => format!("gets {}", signal_name(number as i32)),
        Action::Exit => format!("exits with status {number}"),
    }
}

impl Story {
    pub fn new(files: &Files, record: &Record, schedule: &Schedule) -> Self {
        let (events, mut names, mut story) = (
            record.events.items(),
            Names::new(files, record),
            Self::default(),
        );
        let is_shared = shared_words(events);
        let (mut last_thread, mut switches, most_switches) = (0, 0, schedule.switches());
        let last_chapter = events
            .iter()
            .rposition(|it| Some(it.thread) != events.last().map(|last| last.thread));
        for (index, event) in events.iter().enumerate() {
            let (action, name) = (event.action(), String::from_utf8_lossy(event.name.bytes()));
            switches +=
                usize::from(std::mem::replace(&mut last_thread, event.thread) != event.thread);
            // What comes after the schedule's end is only threads that go round in circles.
            let is_beyond = switches > most_switches && action != Action::Stuck;
            // What the last thread finds in a variable matters even if nobody has written it yet.
            let is_evidence = action == Action::Read
                && Some(index) > last_chapter
                && names
                    .variable(event.address)
                    .is_some_and(|it| !it.starts_with("std"));
            let is_private = is_access(action) && !is_shared(event.address) && !is_evidence;
            if is_beyond || (is_private && story.thread_names.contains_key(&event.thread)) {
                continue;
            }
            let place = names.place(event);
            story.name_thread(event, &name, &place);
            let is_aside = place.stack.is_empty() && (is_access(action) || action == Action::Call);
            if is_private || is_aside || matches!(action, Action::Start | Action::Rename) {
                continue;
            }
            let address = Some(event.address).filter(|&address| {
                address != 0 && action != Action::Timeout && name != "pthread_create"
            });
            let variable = address.and_then(|address| names.variable(address));
            // The insides of a standard lock or channel mean nothing to the reader.
            let is_inner = is_access(action)
                || (action == Action::Preempted && !name.ends_with("exit"))
                || (action == Action::Call
                    && (event.address == 0 && event.other == NO_THREAD || name == "futex_wake"));
            let function = place.within.as_deref().map(short_name).filter(|it| {
                is_inner && variable.is_none() && !it.to_lowercase().contains("atomic")
            });
            let is_internal = function.is_some() && action != Action::Preempted;
            let text = match function {
                Some(function) if is_internal => format!("calls {function}"),
                Some(_) if place.stack.is_empty() => {
                    "is preempted inside the standard library".into()
                }
                Some(function) => format!("is preempted inside {function}"),
                None => phrase(event, &name, &mut names),
            };
            let is_call = matches!(
                action,
                Action::Call | Action::Wait | Action::Stuck | Action::Timeout | Action::Spurious
            );
            let step = Step {
                action,
                text,
                call: (is_call && !name.is_empty()).then(|| name.into_owned()),
                address,
                variable,
                value: signed(event).filter(|_| is_access(action)),
                other: Some(event.other).filter(|&other| other != NO_THREAD),
                stack: place.stack,
                is_internal,
            };
            story.add(event.thread, step);
        }
        // The list of stuck threads says the same.
        let only_waits = |it: &Chapter| it.steps.iter().all(|step| step.action == Action::Wait);
        while !story.stuck.is_empty() && story.chapters.last().is_some_and(only_waits) {
            story.chapters.pop();
        }
        story
    }

    /// By the name that it was given, or else by its outermost function of the program's own.
    fn name_thread(&mut self, event: &Event, name: &str, place: &Place) {
        if event.action() == Action::Rename {
            self.thread_names.insert(event.other, name.into());
        } else if event.thread == 0 {
            self.thread_names.entry(0).or_insert("main".into());
        } else if let Some(function) = place
            .stack
            .iter()
            .rev()
            .filter_map(|frame| frame.function.as_deref())
            // A lambda has no name, and an OpenMP region has that of the function around it.
            .find(|it| !it.contains("operator()") && *it != "main")
        {
            self.thread_names
                .entry(event.thread)
                .or_insert(function.into());
        }
    }

    fn add(&mut self, thread: u32, step: Step) {
        let chapters = if step.action == Action::Stuck {
            &mut self.stuck
        } else {
            &mut self.chapters
        };
        let Some(chapter) = chapters
            .last_mut()
            .filter(|chapter| chapter.thread == thread)
        else {
            return chapters.push(Chapter {
                thread,
                steps: vec![step],
            });
        };
        if matches!(&chapter.steps[..], [.., before, gap] if gap.action == Action::Gap && before.stack == step.stack)
        {
            chapter.steps.pop();
        }
        match chapter.steps.last() {
            // A call that has to wait has not done its work yet.
            Some(last)
                if last.action == Action::Call
                    && step.action == Action::Wait
                    && last.call == step.call =>
            {
                drop(chapter.steps.pop())
            }
            Some(last) if last.action == Action::Exit && step.action == Action::Exit => return,
            _ => {}
        }
        chapter.steps.push(step);
    }

    pub fn title(&self, thread: u32) -> String {
        match self
            .thread_names
            .get(&thread)
            .filter(|&name| *name != thread_label(thread))
        {
            Some(name) => format!("{} ({name})", thread_label(thread)),
            None => thread_label(thread),
        }
    }

    /// The chapters around the preemptions and at the end, and a line for each run of others.
    pub fn short(&self) -> Vec<Part<'_>> {
        let length = self.chapters.len();
        let is_turn = |step: &Step| {
            matches!(step.action, Action::Preempted | Action::Spurious)
                || step.text.contains("held up")
        };
        let turns: Vec<usize> = (0..length)
            .filter(|&index| self.chapters[index].steps.iter().any(is_turn))
            .collect();
        let mut is_shown: Vec<bool> = (0..length)
            .map(|index| length <= CHAPTERS || index == 0 || index + 3 >= length)
            .collect();
        for &turn in turns
            .iter()
            .take(CHAPTERS / 2)
            .chain(turns.iter().rev().take(CHAPTERS / 4))
        {
            let resumed = (turn + 1..length)
                .find(|&index| self.chapters[index].thread == self.chapters[turn].thread);
            for index in [turn, (turn + 1).min(length - 1), resumed.unwrap_or(turn)] {
                is_shown[index] = true;
            }
        }
        let indices: Vec<usize> = (0..length).collect();
        let part = |run: &[usize]| match run {
            &[index] => Part::Chapter(
                self.chapters[index].thread,
                self.chapters[index].short_rows(),
            ),
            _ => {
                let threads: std::collections::BTreeSet<u32> = run
                    .iter()
                    .map(|&index| self.chapters[index].thread)
                    .collect();
                Part::Omission(format!(
                    "{} more turns of {}",
                    run.len(),
                    count(threads.len(), "thread")
                ))
            }
        };
        indices
            .chunk_by(|&first, &next| !is_shown[first] && !is_shown[next])
            .map(part)
            .collect()
    }
}

/// `Mutex::lock` for `std::sync::Mutex<T>::lock`.
fn short_name(function: &str) -> String {
    let (mut depth, mut plain) = (0_usize, String::new());
    for character in function.trim_start_matches('<').chars() {
        match character {
            '<' => depth += 1,
            '>' => depth = depth.saturating_sub(1),
            _ if depth == 0 => plain.push(character),
            _ => {}
        }
    }
    let parts: Vec<&str> = plain.split("::").filter(|part| !part.is_empty()).collect();
    parts[parts.len().saturating_sub(2)..].join("::")
}

impl Chapter {
    pub fn rows(&self) -> Vec<Row<'_>> {
        let line = |step: &Step| {
            step.stack
                .first()
                .map(|it| (it.file.clone(), it.line.map_or(it.offset, u64::from)))
        };
        let is_apart =
            |step: &Step| matches!(step.action, Action::Preempted | Action::Crash | Action::Gap);
        self.steps
            .chunk_by(|first, next| {
                line(first) == line(next) && !is_apart(first) && !is_apart(next)
            })
            .map(row)
            .collect()
    }

    fn short_rows(&self) -> Vec<Row<'_>> {
        let mut rows = self.rows();
        if rows.len() > FIRST_ROWS + LAST_ROWS + 1 {
            rows.splice(
                FIRST_ROWS..rows.len() - LAST_ROWS,
                [Row {
                    frame: None,
                    text: "...".into(),
                    action: Action::Gap,
                }],
            );
        }
        rows
    }
}

fn row(steps: &[Step]) -> Row<'_> {
    let (first, last) = (&steps[0], &steps[steps.len() - 1]);
    let has_own = steps.iter().any(|step| !step.is_internal);
    let told = steps.iter().filter(|step| !(has_own && step.is_internal));
    let mut phrases: Vec<&str> = told.map(|step| step.text.as_str()).collect();
    phrases.dedup();
    if phrases.len() > PHRASES {
        phrases.splice(PHRASES / 2..phrases.len() - PHRASES / 2, ["..."]);
    }
    let text = match (first.other, last.other) {
        (Some(from), Some(to))
            if from < to && steps.iter().all(|step| step.action == Action::Create) =>
        {
            format!(
                "starts threads {from} {} {to}",
                if to - from == 1 { "and" } else { "to" }
            )
        }
        _ => phrases.join(", "),
    };
    Row {
        frame: first.stack.first(),
        text,
        action: last.action,
    }
}
