//! The command line.

use std::path::PathBuf;

use clap::{Arg, Command, arg};
use regex_lite::Regex;

use crate::host::Setting;
use crate::suite::{Cell, OURS, Peer, Result, Spec};

pub struct Options {
    /// The chosen ones. Unless `once`, the baseline is first.
    pub peers: Vec<Peer>,
    pub rounds: usize,
    pub milliseconds: u64,
    pub output: Option<PathBuf>,
    pub arguments: Vec<String>,
    pub detail: bool,
    pub once: bool,
    pub list: bool,
    cells: Regex,
    settings: Vec<Setting>,
}

fn number(arg: Arg, most: u64, default: u64) -> Arg {
    let help = format!(
        "{} [default: {default}]",
        arg.get_help().expect("it has help")
    );
    arg.help(help)
        .value_parser(move |text: &str| match text.parse::<u64>() {
            Ok(number) if (1..=most).contains(&number) => Ok(number),
            _ => Err(format!("it takes a number from 1 to {most}")),
        })
}

fn command(spec: &Spec) -> Command {
    let kinds: Vec<_> = spec.peers.iter().map(|peer| peer.kind).collect();
    let rounds = arg!(-r --rounds <N> "Runs of each peer in each cell");
    let milliseconds = arg!(-m --ms <N> "Milliseconds measured in a run");
    let args = [
        arg!(-c --cells <REGEX> "Only the cells whose name matches")
            .default_value(".")
            .value_parser(Regex::new),
        arg!(-p --peers <LIST>)
            .alias("tools")
            .value_delimiter(',')
            .help(format!("Of {}", kinds.join(", "))),
        arg!(-s --settings <LIST> "Only the cells in these settings")
            .value_delimiter(',')
            .value_parser(Setting::ALL.map(Setting::name)),
        number(rounds, 10_000, spec.rounds as u64),
        number(milliseconds, 600_000, spec.milliseconds),
        arg!(-w --with <PEER> ... "One more peer: another build, or glibc if LIBRARY is empty")
            .value_name("NAME=LIBRARY[:OPTIONS]"),
        arg!(-d --detail "Also print CPU time, worst wait, shares and context switches"),
        arg!(-o --output <DIR> "Write the table, JSON and any chart there"),
        arg!(--once "One run of one cell on rsync or another peer, for a profiler").short('1'),
        arg!(-l --list "Describe the chosen cells and stop"),
    ];
    let positional = spec.arguments.map(|help| arg!([ARGUMENT]...).help(help));
    let command = Command::new(spec.name).args_override_self(true);
    command.args(args).args(positional)
}

/// The peers that one `--with` adds.
fn copies(spec: &Spec, text: &str) -> Result<Vec<Peer>> {
    let parts = Regex::new(r"^([\w-]+)=([^:]*)(?::(.*))?$")?.captures(text);
    let parts = parts.ok_or(format!(
        "--with takes NAME=LIBRARY[:OPTIONS] with a plain NAME, not '{text}'"
    ))?;
    let copy = |peer: &Peer| Peer {
        name: match spec.copied.len() {
            1 => parts[1].into(),
            _ => format!("{}-{}", &parts[1], peer.kind),
        },
        library: Some(&parts[2])
            .filter(|path| !path.is_empty())
            .map(PathBuf::from),
        options: parts.get(3).map(|options| options.as_str().into()),
        ..peer.clone()
    };
    Ok(spec
        .peers
        .iter()
        .filter(|peer| spec.copied.contains(&peer.kind))
        .map(copy)
        .collect())
}

impl Options {
    pub fn parse(spec: &Spec) -> Result<Self> {
        let matches = command(spec).get_matches();
        let words = |name| -> Option<Vec<String>> {
            Some(matches.try_get_many(name).ok()??.cloned().collect())
        };
        let (once, list) = (matches.get_flag("once"), matches.get_flag("list"));

        let mut peers = spec.peers.clone();
        for text in words("with").unwrap_or_default() {
            for peer in copies(spec, &text)? {
                if peers.iter().any(|other| other.name == peer.name) {
                    return Err(format!("there is already a peer named '{}'", peer.name).into());
                }
                peers.push(peer);
            }
        }
        let named = words("peers");
        let is_known = |name: &&String| peers.iter().any(|peer| peer.name == **name);
        if let Some(name) = named.iter().flatten().find(|name| !is_known(name)) {
            return Err(format!("no peer is named '{name}'").into());
        }
        peers.retain(|peer| {
            let is_wanted = match &named {
                Some(names) => names.contains(&peer.name),
                None if once => peer.name == OURS && !matches.contains_id("with"),
                None => true,
            };
            is_wanted || peer.name != peer.kind || (!once && peer.name == spec.peers[0].name)
        });
        for peer in peers.iter_mut().filter(|_| !list) {
            if let Some(library) = &mut peer.library {
                let explain =
                    |error| format!("peer {} needs {}: {error}", peer.name, library.display());
                *library = library.canonicalize().map_err(explain)?;
            }
        }

        let mut settings = Setting::ALL.to_vec();
        settings.retain(|setting| match words("settings") {
            Some(names) => names.contains(&setting.name().into()),
            None if once => *setting == Setting::Free,
            None => spec.settings.contains(setting),
        });
        let rounds = matches
            .get_one("rounds")
            .map_or(spec.rounds, |&rounds: &u64| rounds as usize);
        Ok(Self {
            peers,
            rounds: if once { 1 } else { rounds },
            milliseconds: *matches.get_one("ms").unwrap_or(&spec.milliseconds),
            output: matches.get_one::<String>("output").map(PathBuf::from),
            arguments: words("ARGUMENT").unwrap_or_default(),
            detail: matches.get_flag("detail"),
            once,
            list,
            cells: matches.get_one("cells").cloned().expect("it has a default"),
            settings,
        })
    }

    /// The names of all peers but the baseline.
    pub fn rivals(&self) -> impl Iterator<Item = &str> {
        self.peers[1..].iter().map(|peer| peer.name.as_str())
    }

    pub fn choose(&self, mut cells: Vec<Cell>) -> Result<Vec<Cell>> {
        cells.retain(|cell| {
            self.settings.contains(&cell.setting) && self.cells.is_match(&cell.name)
        });
        let refusal = match &cells[..] {
            [] => format!("no cell matches '{}' in the chosen settings", self.cells),
            [cell]
                if self.once && self.peers.iter().filter(|peer| cell.admits(peer)).count() != 1 =>
            {
                return Err(format!("--once needs one peer that can run {}", cell.name).into());
            }
            [_, _, ..] if self.once => format!("--once needs one cell, but {} match", cells.len()),
            _ => return Ok(cells),
        };
        Err(format!("{refusal}; --list shows the cells").into())
    }
}
