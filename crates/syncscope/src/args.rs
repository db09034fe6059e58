//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgGroup, ArgMatches, Command, ValueHint, value_parser};
use clap_complete::Shell;
use rsync_posix_detector::Pid;
use rsync_posix_formats::watch::Mode;

use crate::failure::Failure;
use crate::output::{Destination, Format};

pub enum Request {
    Watch(WatchOptions),
    Compare(CompareOptions),
    Explore(ExploreOptions),
    Replay(ReplayOptions),
    Inspect(Pid, Destination),
    Explain(Pid),
    Snapshot(Pid, Destination),
    List(Destination),
    Completions(Shell),
}

pub struct WatchOptions {
    pub mode: Mode,
    pub command: Vec<OsString>,
    pub keep: bool,
    pub timeout: Option<Duration>,
    pub suppressions: Vec<PathBuf>,
    pub destination: Destination,
}

pub struct CompareOptions {
    pub command: Vec<OsString>,
    pub rounds: u32,
    pub shows_output: bool,
    pub destination: Destination,
}

pub struct ExploreOptions {
    pub command: Vec<OsString>,
    pub time: Option<Duration>,
    pub runs: Option<u64>,
    pub seed: u64,
    pub jobs: Option<u64>,
    pub max_delay: Duration,
    pub calls_only: bool,
    pub spurious_wakeups: bool,
    pub lists_outputs: bool,
    pub shows_output: bool,
    pub schedule: Option<PathBuf>,
    pub destination: Destination,
}

pub struct ReplayOptions {
    pub command: Vec<OsString>,
    pub schedule: PathBuf,
    pub uses_gdb: bool,
    /// Set when gdb has us start the program.
    pub region: Option<PathBuf>,
    pub destination: Destination,
}

fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name)
        .long(name)
        .action(ArgAction::SetTrue)
        .help(help)
}

fn file(name: &'static str, help: &'static str) -> Arg {
    let arg = Arg::new(name)
        .long(name)
        .value_name("FILE")
        .value_hint(ValueHint::FilePath);
    arg.value_parser(value_parser!(PathBuf)).help(help)
}

fn reporting(name: &'static str, about: &'static str) -> Command {
    Command::new(name)
        .about(about)
        .arg(file("output", "Write the report to FILE").short('o'))
        .arg(flag("json", "Write the report as JSON"))
}

fn with_graph(command: Command) -> Command {
    command
        .arg(flag("dot", "Write the report as a Graphviz graph"))
        .group(ArgGroup::new("format").args(["json", "dot"]))
}

fn with_ranking(command: Command) -> Command {
    let top = Arg::new("top")
        .long("top")
        .value_name("N")
        .default_value("10");
    command
        .arg(file("html", "Also write a self-contained web page to FILE"))
        .arg(file(
            "folded",
            "Also write folded stacks, for a flame graph, to FILE",
        ))
        .arg(
            top.value_parser(value_parser!(u32).range(1..))
                .help("Show N objects in the text report"),
        )
}

fn program() -> Arg {
    Arg::new("command")
        .value_name("PROGRAM")
        .help("The program and its arguments")
        .required(true)
        .num_args(1..)
        .trailing_var_arg(true)
        .value_hint(ValueHint::CommandWithArguments)
        .value_parser(value_parser!(OsString))
}

fn watching(name: &'static str, about: &'static str) -> Command {
    let timeout = Arg::new("timeout")
        .long("timeout")
        .value_name("SECONDS")
        .value_parser(seconds)
        .help("After SECONDS, show where every thread is and end the program");
    with_graph(reporting(name, about))
        .arg(timeout)
        .arg(flag(
            "keep",
            "Leave a deadlocked or timed-out program running, for a debugger",
        ))
        .arg(file("suppressions", "Silence the findings that FILE names").action(ArgAction::Append))
        .arg(program())
}

fn comparing() -> Command {
    let rounds = Arg::new("rounds")
        .long("rounds")
        .value_name("N")
        .default_value("10")
        .value_parser(value_parser!(u32).range(1..=1000))
        .help("Measure N runs without the library and N with it");
    let about = "Tell whether the library makes a program faster, by running it many times";
    reporting("compare", about)
        .arg(rounds)
        .arg(flag(
            "show-output",
            "Send the program's output to standard error",
        ))
        .arg(program())
}

fn seconds_from_zero(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("expected a number of seconds, such as 10 or 0.5")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = seconds_from_zero(text).ok().filter(|it| !it.is_zero());
    duration.ok_or("it must be a number of seconds above 0")
}

fn exploring() -> Command {
    let number = |name, help| {
        Arg::new(name)
            .long(name)
            .value_name("N")
            .allow_negative_numbers(true)
            .help(help)
    };
    reporting(
        "explore",
        "Run a program under many schedules until it fails, and explain how",
    )
    .args([
        number(
            "seconds",
            "Search for N seconds [default: 10, or no limit with --runs]",
        )
        .value_parser(seconds),
        number("runs", "Try at most N schedules").value_parser(value_parser!(u64).range(1..)),
        number("seed", "Choose the schedules by this number")
            .default_value("1")
            .value_parser(value_parser!(u64)),
        number("jobs", "Make N runs at once [default: one for each core]")
            .short('j')
            .value_parser(value_parser!(u64).range(1..=1024)),
        number(
            "max-delay",
            "Hold threads up for at most N seconds, so that sleeps and timeouts end early",
        )
        .default_value("0.5")
        .value_parser(seconds_from_zero),
        flag(
            "calls-only",
            "Switch threads only at calls, not between instructions",
        ),
        flag(
            "spurious-wakeups",
            "Let waits on condition variables return for no reason",
        ),
        flag(
            "outputs",
            "List each different output, with a schedule for it",
        ),
        flag(
            "show-output",
            "Pass on the output of the failing run, or else of the first",
        )
        .conflicts_with("outputs"),
        file(
            "schedule",
            "Write the failing schedule to FILE [default: PROGRAM.schedule]",
        ),
        file("html", "Also write a self-contained web page to FILE"),
        program(),
    ])
}

fn replaying() -> Command {
    reporting(
        "replay",
        "Run a program under a schedule that explore has written",
    )
    .args([
        file("schedule", "The schedule").long(None).required(true),
        flag("gdb", "Start gdb, in which `run` follows the schedule")
            .conflicts_with_all(["output", "json", "html"]),
        file("for-gdb", "Become the program, with the plan in FILE").hide(true),
        file("html", "Also write a self-contained web page to FILE"),
        program(),
    ])
}

fn of_process(name: &'static str, about: &'static str, help: &'static str) -> Command {
    let pid = Arg::new("pid").value_name("PID").required(true).help(help);
    with_graph(reporting(name, about)).arg(pid.value_parser(value_parser!(Pid).range(1..)))
}

pub fn command() -> Command {
    let shell = Arg::new("shell")
        .value_name("SHELL")
        .required(true)
        .value_parser(value_parser!(Shell));
    Command::new("syncscope")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .after_help(
            "Exit status: the program's own; 98 for a deadlock, 99 for the other findings of check,\n\
             97 for a failure under explore or replay, 124 after --timeout, 125 if syncscope itself fails.\n\
             compare gives 0 once it has reported.",
        )
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands([
            watching("run", "Run a program, and explain and end it if it deadlocks"),
            watching("check", "Also report lock orders that could deadlock, and misuse"),
            with_ranking(watching("profile", "Rank what a program's threads wait for")),
            comparing(),
            exploring(),
            replaying(),
            with_ranking(of_process(
                "snapshot",
                "Show the profile so far of a program that is being profiled",
                "syncscope itself, or any process under it",
            )),
            of_process(
                "inspect",
                "Show where every thread of a process and its descendants is, and any deadlock",
                "Any process; it need not have loaded the library",
            )
            .arg(flag("for-watchdog", "Name the deadlock that the library has found").hide(true)),
            reporting("list", "List named semaphores, other named objects and record-lock tables"),
            Command::new("completions").about("Print a completion script for a shell").arg(shell),
        ])
}

pub fn parse() -> Request {
    let matches = command().try_get_matches().unwrap_or_else(|error| {
        let _ = error.print();
        // clap's own status, 2, would pass for the program's.
        std::process::exit(if error.use_stderr() {
            Failure::OWN.into()
        } else {
            0
        })
    });
    let (name, matches) = matches.subcommand().expect("a subcommand is required");
    let pid = || value(matches, "pid").expect("it is required");
    let watch = |mode| {
        Request::Watch(WatchOptions {
            mode,
            command: values(matches, "command"),
            keep: matches.get_flag("keep"),
            timeout: value(matches, "timeout"),
            suppressions: values(matches, "suppressions"),
            destination: destination(matches),
        })
    };
    match name {
        "run" => watch(Mode::Deadlock),
        "check" => watch(Mode::Check),
        "profile" => watch(Mode::Profile),
        "compare" => Request::Compare(CompareOptions {
            command: values(matches, "command"),
            rounds: value(matches, "rounds").expect("it has a default"),
            shows_output: matches.get_flag("show-output"),
            destination: destination(matches),
        }),
        "explore" => Request::Explore(ExploreOptions {
            command: values(matches, "command"),
            time: value(matches, "seconds"),
            runs: value(matches, "runs"),
            seed: value(matches, "seed").expect("it has a default"),
            jobs: value(matches, "jobs"),
            max_delay: value(matches, "max-delay").expect("it has a default"),
            calls_only: matches.get_flag("calls-only"),
            spurious_wakeups: matches.get_flag("spurious-wakeups"),
            lists_outputs: matches.get_flag("outputs"),
            shows_output: matches.get_flag("show-output"),
            schedule: value(matches, "schedule"),
            destination: destination(matches),
        }),
        "replay" => Request::Replay(ReplayOptions {
            command: values(matches, "command"),
            schedule: value(matches, "schedule").expect("it is required"),
            uses_gdb: matches.get_flag("gdb"),
            region: value(matches, "for-gdb"),
            destination: destination(matches),
        }),
        "snapshot" => Request::Snapshot(pid(), destination(matches)),
        "inspect" if matches.get_flag("for-watchdog") => Request::Explain(pid()),
        "inspect" => Request::Inspect(pid(), destination(matches)),
        "list" => Request::List(destination(matches)),
        _ => Request::Completions(value(matches, "shell").expect("it is required")),
    }
}

/// `None` also if the subcommand has no such option.
fn value<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, name: &str) -> Option<T> {
    matches.try_get_one(name).ok().flatten().cloned()
}

fn values<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, name: &str) -> Vec<T> {
    matches
        .get_many(name)
        .into_iter()
        .flatten()
        .cloned()
        .collect()
}

fn destination(matches: &ArgMatches) -> Destination {
    let format = match (value(matches, "json"), value(matches, "dot")) {
        (Some(true), _) => Format::Json,
        (_, Some(true)) => Format::Dot,
        _ => Format::Text,
    };
    let extra = |(name, format)| Some((format, value(matches, name)?));
    Destination {
        format,
        file: value(matches, "output"),
        extras: [("html", Format::Html), ("folded", Format::Folded)]
            .into_iter()
            .filter_map(extra)
            .collect(),
        top: value(matches, "top").unwrap_or(0),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_page_names_every_command_and_option() {
        let page = include_str!("../syncscope.1").replace("\\-", "-");
        let command = super::command();
        command.clone().debug_assert();
        for subcommand in command.get_subcommands() {
            assert!(
                page.contains(&format!(".B {}", subcommand.get_name())),
                "{subcommand}"
            );
            for option in subcommand
                .get_arguments()
                .filter(|argument| !argument.is_hide_set())
                .filter_map(|argument| argument.get_long())
            {
                assert!(page.contains(&format!("--{option}")), "{option}");
            }
        }
    }
}
