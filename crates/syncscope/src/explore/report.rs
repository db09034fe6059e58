//! What `explore` and `replay` report, and the wording that the formats share.

use std::path::PathBuf;
use std::time::Duration;

use rsync_posix_detector::naming::file_name;
use rsync_posix_detector::report::Frame;

use super::run::{Ending, Printed, Schedule};
use super::search::Tally;
use super::story::{Story, count};
use crate::output::duration;

pub struct Report {
    pub command: Vec<String>,
    /// `None` for a replay.
    pub search: Option<Effort>,
    /// The failure, or the run that was replayed.
    pub account: Option<Account>,
    pub outputs: Option<Vec<Account>>,
    /// Different outputs beyond those.
    pub more_outputs: usize,
    pub notes: Vec<String>,
}

pub struct Effort {
    pub tally: Tally,
    pub seed: u64,
    pub jobs: usize,
    pub time: Duration,
    pub is_interrupted: bool,
}

/// One run, told.
pub struct Account {
    pub ending: Ending,
    /// The first run that ended so, from 1, and how many did.
    pub number: u64,
    pub count: u64,
    pub schedule: Schedule,
    pub file: Option<PathBuf>,
    pub repeats: bool,
    pub delay_ns: u64,
    pub story: Story,
    pub printed: Printed,
}

fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty()
        && word
            .chars()
            .all(|it| it.is_alphanumeric() || "_-./=:,+@%".contains(it));
    if is_plain {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

pub fn shell_words<'a>(words: impl IntoIterator<Item = &'a str>) -> String {
    words.into_iter().map(quoted).collect::<Vec<_>>().join(" ")
}

/// Short, since the source text is beside it.
pub fn location(frame: &Frame) -> String {
    match (&frame.file, frame.line) {
        (Some(file), Some(line)) => format!("{}:{line}", file_name(file)),
        _ => frame.to_string(),
    }
}

/// The lines of what was printed, or one line about it if it is not text.
pub fn lines(bytes: &[u8]) -> Vec<String> {
    if bytes.contains(&0) {
        return vec![format!(
            "({} of binary data, CRC-32 {:08x})",
            count(bytes.len(), "byte"),
            crc32fast::hash(bytes)
        )];
    }
    let shortened = |line: &str| match line.char_indices().nth(300) {
        Some((end, _)) => format!("{}...", &line[..end]),
        None => line.into(),
    };
    String::from_utf8_lossy(bytes)
        .lines()
        .map(|line| shortened(&line.replace('\t', "    ")))
        .collect()
}

/// The last lines, or those that a backtrace would push out of sight.
pub fn last_words(lines: Vec<String>, most: usize) -> Vec<String> {
    let focus = lines
        .iter()
        .position(|line| line.contains("panicked at") || line.contains("ERROR: AddressSanitizer"));
    excerpt(lines, focus.unwrap_or(usize::MAX), most)
}

/// At most `most` of them, from around `focus`.
fn excerpt(mut lines: Vec<String>, focus: usize, most: usize) -> Vec<String> {
    let start = focus
        .saturating_sub(2)
        .min(lines.len().saturating_sub(most));
    if lines.len() > start + most {
        let rest = lines.len() - start - most;
        lines.splice(start + most.., [format!("({} more)", count(rest, "line"))]);
    }
    if start > 0 {
        lines.splice(..start, [format!("({} before)", count(start, "line"))]);
    }
    lines
}

impl Account {
    pub fn all_lines(&self) -> Vec<String> {
        [lines(&self.printed.output), lines(&self.printed.errors)].concat()
    }

    pub fn shape(&self) -> String {
        let (switches, preemptions) = (
            count(self.schedule.switches(), "switch"),
            self.schedule.preemptions(),
        );
        match preemptions {
            0 => format!("{switches} between threads and no preemption"),
            _ => format!(
                "{switches} between threads, with {}",
                count(preemptions, "preemption")
            ),
        }
    }
}

impl Report {
    pub fn has_failure(&self) -> bool {
        self.account
            .as_ref()
            .is_some_and(|it| it.ending.is_failure())
            || (self.outputs.is_some()
                && self.search.as_ref().is_some_and(|it| it.tally.failed > 0))
    }

    fn effort(&self) -> String {
        self.search.as_ref().map_or(String::new(), |search| {
            let stopped = if search.is_interrupted {
                ", until interrupted"
            } else {
                ""
            };
            let time = duration(search.time.as_nanos() as u64);
            format!(
                "{} ({time}, up to {}, seed {}{stopped})",
                count(search.tally.runs, "run"),
                count(search.tally.threads, "thread"),
                search.seed
            )
        })
    }

    pub fn headline(&self) -> String {
        let program = file_name(&self.command[0]);
        let tally = self.search.as_ref().map(|search| &search.tally);
        match (&self.account, &self.outputs) {
            (Some(account), _) => match tally {
                Some(tally) if tally.passed == 0 => format!(
                    "{program} {}, and no schedule that was tried ends well",
                    account.ending.phrase()
                ),
                Some(_) => format!(
                    "{program} {} under the schedule of run {}",
                    account.ending.phrase(),
                    account.number
                ),
                None => format!("{program} {}", account.ending.phrase()),
            },
            _ if tally.is_some_and(|tally| tally.passed + tally.failed == 0) => format!(
                "no run came to an end, so nothing was judged: {}",
                self.effort()
            ),
            (_, Some(outputs)) => format!(
                "{} in {}",
                count(outputs.len() + self.more_outputs, "different output"),
                self.effort()
            ),
            (_, None) => format!("no failure in {}", self.effort()),
        }
    }

    /// What a search without a failure is worth.
    pub fn caveat(&self) -> Option<&'static str> {
        match (&self.account, &self.outputs) {
            (Some(_), _) => None,
            (_, Some(_)) => Some("There may be others: only some of the schedules were tried."),
            (_, None) => Some(
                "This proves nothing: only some of the schedules were tried, and other processes, weak memory order and the outside world are not explored.",
            ),
        }
    }

    pub fn replay_command(&self, account: &Account) -> Option<String> {
        let file = account.file.as_ref()?.to_string_lossy();
        Some(shell_words(
            ["syncscope", "replay", &file, "--"]
                .into_iter()
                .chain(self.command.iter().map(String::as_str)),
        ))
    }

    /// The lines of an output, from where it first differs from the commonest.
    pub fn output_excerpt(&self, account: &Account, most: usize) -> Vec<String> {
        let ours = account.all_lines();
        let other = self
            .outputs
            .iter()
            .flatten()
            .find(|other| other.printed != account.printed)
            .map(Account::all_lines);
        let same = other
            .iter()
            .flatten()
            .zip(&ours)
            .take_while(|(theirs, ours)| theirs == ours)
            .count();
        excerpt(ours, same, most)
    }
}
