//! `explore` and `replay`: run a program under schedules that we choose.
//!
//! The choosing is done inside the program, by the preload in `crates/explorer`. This side starts
//! the runs, shrinks a schedule that fails, and tells its story.

mod file;
mod gdb;
mod html;
mod input;
mod job;
mod json;
mod names;
mod nudge;
mod region;
mod report;
mod run;
mod search;
mod session;
mod shrink;
mod story;
mod target;
mod text;

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use nix::unistd::{AccessFlags, access};

use crate::args::{ExploreOptions, ReplayOptions};
use crate::failure::{Context, Failure, Result, say};
use crate::launch::{Program, Signals};
use crate::output::{self, Format, Outputs, Stream};
use crate::symbols::Files;
use crate::sys::die_of;
use file::ScheduleFile;
use input::Input;
use job::Job;
use report::{Account, Report};
use run::{Halt, Order, Printed, Settings};
use story::Story;
use target::{Interruption, Target};

const FAILED: u8 = 97;

pub fn explore(options: &ExploreOptions) -> Result<u8> {
    let program = Program::find(&options.command, "explore")?;
    check_writable(&session::schedule_path(options), options, &program)?;
    let outputs = options.destination.open(if options.shows_output {
        Stream::Error
    } else {
        Stream::Output
    })?;
    let now = |clock| clock_gettime(clock).map_or(0, |time| Duration::from(time).as_nanos() as u64);
    let settings = Settings {
        calls_only: options.calls_only,
        spurious_wakeups: options.spurious_wakeups,
        max_delay_ns: options.max_delay.as_nanos() as u64,
        realtime_ns: now(ClockId::CLOCK_REALTIME),
        monotonic_ns: now(ClockId::CLOCK_MONOTONIC),
    };
    let outcome = match with_target(program, settings, |target| {
        session::explore(options, target)
    })? {
        Ok(outcome) => outcome,
        Err(signal) => return Ok(die_of(signal)),
    };
    if options.shows_output {
        pass_on(&outcome.printed)?;
    }
    write(outputs, &outcome.report)?;
    Ok(outcome.signal.map_or(
        if outcome.report.has_failure() {
            FAILED
        } else {
            0
        },
        die_of,
    ))
}

pub fn replay(options: &ReplayOptions) -> Result<u8> {
    if let Some(region) = &options.region {
        return gdb::become_program(options, region);
    }
    let file = ScheduleFile::read(&options.schedule)?;
    let program = Program::find(&options.command, "replay")?;
    file.check(&program, &options.schedule)?;
    if options.uses_gdb {
        return Ok(
            if gdb::debug(&program, &file)? && file.ending.is_failure() {
                FAILED
            } else {
                0
            },
        );
    }
    let outputs = options.destination.open(Stream::Error)?;
    let difference = file.difference(&program);
    let account = match with_target(program, file.settings, |target| repeat(target, &file))? {
        Ok(account) => account,
        Err(signal) => return Ok(die_of(signal)),
    };
    pass_on(&account.printed)?;
    let (then, now) = (file.ending.phrase(), account.ending.phrase());
    let mismatch = format!(
        "under {} the program {then}, but this time it {now}: {difference}",
        options.schedule.display()
    );
    if !account.repeats && !account.ending.is_failure() {
        return Err(Failure::new(mismatch));
    }
    let command = options
        .command
        .iter()
        .map(|word| word.to_string_lossy().into_owned())
        .collect();
    let notes = (!account.repeats).then_some(mismatch).into_iter().collect();
    let report = Report {
        command,
        search: None,
        account: Some(account),
        outputs: None,
        more_outputs: 0,
        notes,
    };
    write(outputs, &report)?;
    Ok(if report.has_failure() { FAILED } else { 0 })
}

fn repeat(target: &Target, file: &ScheduleFile) -> run::Result<Account> {
    let mut job = Job::start(target)?;
    let run = job.run(Order::Trace(&file.schedule), || false)?;
    let schedule = job.schedule(&run);
    Ok(Account {
        ending: run.ending,
        number: 1,
        count: 1,
        story: Story::new(&Files::default(), job.record(), &schedule),
        schedule,
        file: None,
        repeats: run.ending == file.ending,
        delay_ns: run.summary.delay_ns,
        printed: job.printed(),
    })
}

/// Does `work`, and again if it turns out to need the input. The inner error is a signal.
fn with_target<T>(
    program: Program,
    settings: Settings,
    work: impl Fn(&Target) -> run::Result<T>,
) -> Result<std::result::Result<T, i32>> {
    const READING: &str = "read the standard input";
    let interruption = Interruption::new(Signals::catch().cannot("catch signals")?);
    let mut target = Target {
        program,
        settings,
        input: Input::new().cannot(READING)?,
        interruption,
    };
    let collect = |target: &mut Target, time_limit| {
        target
            .input
            .collect(time_limit, || target.interruption.get().is_some())
            .cannot(READING)
    };
    if target.input.is_on_offer() {
        collect(&mut target, Some(Duration::from_millis(100)))?;
    }
    loop {
        match work(&target) {
            Ok(result) => return Ok(Ok(result)),
            Err(Halt::Failure(failure)) => return Err(failure),
            Err(Halt::NeedsInput) => collect(&mut target, None)?,
            Err(Halt::Signal(signal)) => {
                say("interrupted");
                return Ok(Err(signal));
            }
        }
    }
}

/// A bad name must not cost a whole search, or the program itself.
fn check_writable(path: &Path, options: &ExploreOptions, program: &Program) -> Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(".".as_ref());
    let result = match () {
        () if path.is_dir() => Err(nix::Error::EISDIR),
        () => access(if path.exists() { path } else { folder }, AccessFlags::W_OK),
    };
    result
        .map_err(std::io::Error::from)
        .cannot(format_args!("write the schedule to {}", path.display()))?;
    let identity = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    let destination = &options.destination;
    let mut others = destination
        .file
        .iter()
        .chain(destination.extras.iter().map(|it| &it.1))
        .chain([&program.path]);
    if others.any(|other| identity(other) == identity(path)) && (path.is_file() || !path.exists()) {
        return Err(Failure::new(format!(
            "{} is named for the schedule and for something else",
            path.display()
        )));
    }
    Ok(())
}

fn pass_on(printed: &Printed) -> Result<()> {
    output::print(&printed.output)?;
    let _ = std::io::stderr().write_all(&printed.errors);
    Ok(())
}

fn write(outputs: Outputs, report: &Report) -> Result<()> {
    outputs.write_with(|format| {
        let mut out = String::new();
        match format {
            Format::Json => return Ok(json::document(report)),
            Format::Html => html::write(&mut out, report),
            _ => text::write(&mut out, report),
        }
        .expect("a string takes any text");
        Ok(out)
    })
}
