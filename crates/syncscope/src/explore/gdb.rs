//! `replay --gdb`. gdb starts the program through us, so that it gets the same world as any run.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rsync_posix_explorer_protocol::{PATCH_CONDITION, PATCH_FUNCTION};

use super::file::ScheduleFile;
use super::nudge::Nudger;
use super::region::{Region, memory_file, path_of};
use super::report::shell_words;
use super::run::Order;
use super::target;
use crate::args::ReplayOptions;
use crate::failure::{Context, Failure, Result, say};
use crate::launch::{self, Child, Program, Signals};

/// True if the last `run` followed the schedule to its end.
pub fn debug(program: &Program, file: &ScheduleFile) -> Result<bool> {
    let mut region = Region::new(file.settings, None).cannot("prepare a run")?;
    region.plan(Order::Repeat(&file.schedule));
    let us = std::env::current_exe().cannot("find syncscope itself")?;
    let (us, path, name) = (
        us.to_string_lossy(),
        region.path(),
        program.arguments[0].to_string_lossy(),
    );
    let wrapper = shell_words([
        &us,
        "replay",
        "--for-gdb",
        &path.to_string_lossy(),
        "-",
        "--",
        &name,
    ]);
    let commands = format!(
        "set exec-wrapper {wrapper}\n\
         set startup-with-shell on\n\
         handle SIGILL nostop noprint pass\n\
         set print thread-events off\n\
         set breakpoint pending on\n\
         break {PATCH_FUNCTION} if {PATCH_CONDITION}\n\
         set breakpoint pending auto\n"
    );
    let script = memory_file("syncscope-gdb")
        .and_then(|mut file| file.write_all(commands.as_bytes()).map(|()| file));
    let script = script.cannot("write gdb's commands")?;
    let mut arguments = vec![
        "gdb".into(),
        "-q".into(),
        "-x".into(),
        path_of(&script).into(),
    ];
    arguments.extend(["--args".into(), program.path.clone().into()]);
    arguments.extend(program.arguments[1..].iter().cloned());
    let gdb = Program {
        path: "gdb".into(),
        arguments,
    };
    let mut command = Command::new(&gdb.path);
    command.args(&gdb.arguments[1..]);

    say(&format!(
        "`run` follows the schedule, under which the program {}; leave breakpoint 1 in place",
        file.ending.phrase()
    ));
    let signals = Signals::catch().cannot("catch signals")?;
    let (mut child, mut nudger) = (Child::start(command, &gdb, &signals)?, Nudger::new());
    while child.reap().is_none() {
        signals.forward(child.recipient());
        nudger.look(region.pulse());
        std::thread::sleep(Duration::from_millis(2));
    }
    child.kill_all();
    let summary = region.record().summary;
    Ok(summary.threads > 0 && summary.cursor as usize >= file.schedule.segments.len())
}

/// The command is the program's name, and then what gdb has added: its path and arguments.
pub fn become_program(options: &ReplayOptions, region: &Path) -> Result<u8> {
    let [name, path, arguments @ ..] = &options.command[..] else {
        return Err(Failure::new("--for-gdb is for gdb's use"));
    };
    let mut shared = Region::open(region).cannot("read the schedule")?;
    shared.clear_record();
    shared.pulse().is_claimed.store(0, Relaxed);
    let program = Program {
        path: path.into(),
        arguments: [name].into_iter().chain(arguments).cloned().collect(),
    };
    Err(launch::cannot_run(
        &program.path,
        &target::command(&program, region)?.exec(),
    ))
}
