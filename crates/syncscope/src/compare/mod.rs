//! `compare`: runs a program alternately without and with the library.

mod input;
mod report;
mod run;
mod statistics;

use indicatif::{ProgressBar, ProgressStyle};

use crate::args::CompareOptions;
use crate::failure::{Context, Failure, Result, say};
use crate::launch::{self, Program, Signals};
use crate::output::{Format, Stream};
use crate::sys;
use input::Input;
use run::{Comparison, Outcome, Round, Runner, Side};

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
    Ok(comparison.interruption.map_or(0, sys::die_of))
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
