//! `compare`: runs a program alternately without and with the library.

mod input;
mod report;
mod run;
mod statistics;

use std::process::ExitStatus;

use indicatif::{ProgressBar, ProgressStyle};
use libc::c_int;

use crate::args::CompareOptions;
use crate::failure::{Context, Failure, Result};
use crate::launch::{self, Program, Signals};
use crate::output::{Format, Stream};
use crate::say;
use input::Input;
use run::{Outcome, Run, Runner};

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Without,
    With,
}

impl Side {
    const BOTH: [Self; 2] = [Self::Without, Self::With];

    fn name(self) -> &'static str {
        match self {
            Self::Without => "without",
            Self::With => "with",
        }
    }
}

/// A run of each [`Side`].
type Round = [Run; 2];

#[derive(Default)]
struct Comparison {
    /// The first only warms caches up.
    rounds: Vec<Round>,
    interruption: Option<c_int>,
}

impl Comparison {
    fn measured(&self) -> &[Round] {
        self.rounds.get(1..).unwrap_or_default()
    }

    /// Each different one, the warm-up's included.
    fn statuses(&self, side: Side) -> Vec<ExitStatus> {
        let mut statuses = Vec::new();
        for round in &self.rounds {
            let status = round[side as usize].status;
            if !statuses.contains(&status) {
                statuses.push(status);
            }
        }
        statuses
    }
}

pub fn run(options: &CompareOptions) -> Result<u8> {
    let program = Program::find(&options.command, "compare")?;
    check_sides(&program)?;
    let outputs = options.destination.open(Stream::Output)?;
    let mut runner = Runner {
        program: &program,
        input: Input::new().cannot("use the standard input")?,
        shows_output: options.shows_output,
        signals: Signals::catch().cannot("catch signals")?,
    };

    let progress = progress_bar(options);
    let comparison = alternate(&mut runner, options.rounds, &progress);
    progress.finish_and_clear();
    let comparison = comparison?;

    if comparison.measured().is_empty() {
        say("interrupted before a round was measured");
    } else {
        outputs.write_with(|format| {
            Ok(match format {
                Format::Json => report::json(&comparison, &options.command),
                _ => report::text(&comparison),
            })
        })?;
    }
    if let Some(warning) = report::warning(&comparison) {
        say(&format!("warning: {warning}"));
    }
    Ok(comparison.interruption.map_or(0, launch::die_of))
}

/// The loader only warns of a bad preload, which would pass for "no difference".
fn check_sides(program: &Program) -> Result<()> {
    let path = program.path.display();
    if launch::loads_library(program, run::command(program, Side::Without))? {
        return Err(Failure::new(format!(
            "cannot compare {path}: it loads the library by itself; use a build without -lrsync"
        )));
    }
    if !launch::loads_library(program, run::command(program, Side::With))? {
        return Err(Failure::new(format!(
            "cannot compare {path}: it did not load {}",
            launch::SONAME
        )));
    }
    Ok(())
}

/// Draws only on a terminal, and only between runs, where it costs the program nothing.
fn progress_bar(options: &CompareOptions) -> ProgressBar {
    if options.shows_output {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} runs, {eta} left, {msg:19}");
    ProgressBar::new(2 * (u64::from(options.rounds) + 1))
        .with_style(style.expect("the template is valid"))
}

fn alternate(runner: &mut Runner, rounds: u32, progress: &ProgressBar) -> Result<Comparison> {
    let mut comparison = Comparison::default();
    for _ in 0..=rounds {
        let mut round = Round::default();
        for side in Side::BOTH {
            progress.set_message(format!("{} the library", side.name()));
            match runner.run(side)? {
                Outcome::Ended(run) => round[side as usize] = run,
                Outcome::Interrupted(signal) => {
                    comparison.interruption = Some(signal);
                    return Ok(comparison);
                }
            }
            progress.inc(1);
        }
        comparison.rounds.push(round);
    }
    Ok(comparison)
}
