//! The schedule file. docs/explore.md describes it.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rsync_posix_detector::naming::file_name;
use rsync_posix_explorer_protocol::{MAX_SEGMENTS, Record, Segment, Stop, Until, Wake};
use serde_json::{Value, json};

use super::run::{Ending, Schedule, Settings};
use crate::failure::{Context, Failure, Result};
use crate::launch::Program;
use crate::suppress::decode;

const FORMAT: &str = "syncscope-schedule";
const VERSION: u64 = 1;
const MAX_BYTES: u64 = 256 << 20;

const STOPS: [(Until, &str); 6] = [
    (Until::End, "end"),
    (Until::Blocked, "blocked"),
    (Until::Call, "call"),
    (Until::Instruction, "instruction"),
    (Until::Store, "store"),
    (Until::Stall, "stall"),
];
const WAKES: [(Wake, &str); 3] = [
    (Wake::Ready, "ready"),
    (Wake::Timeout, "timeout"),
    (Wake::Spurious, "spurious"),
];

#[derive(Debug, PartialEq)]
pub struct ScheduleFile {
    /// Without the program's name.
    pub arguments: Vec<String>,
    /// The checksum of the file that was started.
    pub program: String,
    /// The other files whose instructions the schedule may name, with their checksums.
    pub modules: Vec<(PathBuf, String)>,
    pub settings: Settings,
    pub ending: Ending,
    pub schedule: Schedule,
}

/// The length and the CRC-32.
fn checksum(path: &Path) -> io::Result<String> {
    let bytes = std::fs::read(path)?;
    Ok(format!("{}:{:08x}", bytes.len(), crc32fast::hash(&bytes)))
}

fn arguments(program: &Program) -> Vec<String> {
    program.arguments[1..]
        .iter()
        .map(|argument| argument.to_string_lossy().into_owned())
        .collect()
}

pub fn ending_json(ending: Ending) -> Value {
    match ending {
        Ending::Exit(status) => json!({ "kind": ending.kind(), "status": status }),
        Ending::Signal(signal) => json!({ "kind": ending.kind(), "signal": signal }),
        _ => json!({ "kind": ending.kind() }),
    }
}

fn segment_json(segment: &Segment) -> String {
    let Stop {
        module,
        offset,
        count,
        ..
    } = segment.stop;
    let until = segment.stop.until();
    let mut text = format!("{{\"thread\": {}", segment.thread);
    if let Some((_, wake)) = WAKES[1..].iter().find(|it| it.0 == segment.wake.into()) {
        text += &format!(", \"wake\": \"{wake}\"");
    }
    text += &format!(
        ", \"until\": \"{}\"",
        STOPS.iter().find(|it| it.0 == until).map_or("", |it| it.1)
    );
    if matches!(until, Until::Instruction | Until::Store) {
        text += &format!(", \"module\": {module}, \"offset\": \"{offset:#x}\"");
    }
    if segment.stop.is_preemption() {
        text += &format!(", \"count\": {count}");
    }
    text + "}"
}

/// A value, with its name for a complaint.
struct Field<'a>(&'a Value, String);

type Parsed<T> = std::result::Result<T, String>;

impl<'a> Field<'a> {
    fn at(&self, name: &str) -> Self {
        Self(&self.0[name], format!("{}.{name}", self.1))
    }

    fn read<T>(&self, expected: &str, convert: impl FnOnce(&'a Value) -> Option<T>) -> Parsed<T> {
        let problem = if self.0.is_null() {
            "is missing".into()
        } else {
            format!("is not {expected}")
        };
        convert(self.0).ok_or_else(|| format!("`{}` {problem}", &self.1[1..]))
    }

    fn number<T: TryFrom<u64>>(&self) -> Parsed<T> {
        self.read("a whole number in range", |value| {
            value.as_u64()?.try_into().ok()
        })
    }

    /// Such numbers are strings, since many tools round what has more than 53 bits.
    fn hexadecimal(&self) -> Parsed<u64> {
        self.read("a string such as \"0x1f\"", |value| {
            u64::from_str_radix(value.as_str()?.strip_prefix("0x")?, 16).ok()
        })
    }

    fn text(&self) -> Parsed<String> {
        self.read("a string", |value| value.as_str().map(String::from))
    }

    fn truth(&self) -> Parsed<bool> {
        self.read("true or false", Value::as_bool)
    }

    fn one_of<T: Copy>(&self, names: &[(T, &str)]) -> Parsed<T> {
        let all: Vec<&str> = names.iter().map(|it| it.1).collect();
        self.read(&format!("one of {}", all.join(", ")), |value| {
            Some(names.iter().find(|it| value == it.1)?.0)
        })
    }

    fn list<T>(&self, item: impl Fn(Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let items = self.read("a list", |value| {
            value.as_array().filter(|items| items.len() <= MAX_SEGMENTS)
        })?;
        items
            .iter()
            .enumerate()
            .map(|(index, value)| item(Self(value, format!("{}[{index}]", self.1))))
            .collect()
    }

    fn optional<T>(&self, read: impl FnOnce(&Self) -> Parsed<T>) -> Parsed<Option<T>> {
        (!self.0.is_null()).then(|| read(self)).transpose()
    }
}

fn parse_segment(field: Field) -> Parsed<Segment> {
    let until = field.at("until").one_of(&STOPS)?;
    let mut stop = Stop::at(until, 0);
    if stop.is_preemption() {
        stop.count = field.at("count").number()?;
    }
    if matches!(until, Until::Instruction | Until::Store) {
        (stop.module, stop.offset) = (
            field.at("module").number()?,
            field.at("offset").hexadecimal()?,
        );
    }
    let wake = field
        .at("wake")
        .optional(|wake| wake.one_of(&WAKES))?
        .unwrap_or(Wake::Ready);
    Ok(Segment {
        thread: field.at("thread").number()?,
        wake: wake as u32,
        gives_way: 0,
        stop,
    })
}

fn parse_ending(field: Field) -> Parsed<Ending> {
    let kinds = [
        Ending::Exit(0),
        Ending::Signal(0),
        Ending::Deadlock,
        Ending::Livelock,
    ]
    .map(|it| (it, it.kind()));
    Ok(match field.at("kind").one_of(&kinds)? {
        Ending::Exit(_) => Ending::Exit(field.at("status").number()?),
        Ending::Signal(_) => Ending::Signal(field.at("signal").number()?),
        other => other,
    })
}

impl ScheduleFile {
    /// `traced` is the record of a traced run.
    pub fn new(
        program: &Program,
        settings: Settings,
        ending: Ending,
        schedule: Schedule,
        traced: &Record,
    ) -> Result<Self> {
        let sum = |path: &Path| checksum(path).cannot(format_args!("read {}", path.display()));
        let started = program.path.canonicalize().ok();
        let own = traced
            .modules
            .items()
            .iter()
            .filter(|module| module.is_own != 0);
        let paths = own.filter_map(|module| {
            Path::new(std::ffi::OsStr::from_bytes(module.path.bytes()))
                .canonicalize()
                .ok()
        });
        let modules = paths
            .filter(|path| Some(path) != started.as_ref())
            .map(|path| Ok((path.clone(), sum(&path)?)));
        Ok(Self {
            arguments: arguments(program),
            program: sum(&program.path)?,
            modules: modules.collect::<Result<_>>()?,
            settings,
            ending,
            schedule,
        })
    }

    fn text(&self) -> String {
        let hexadecimal = |number: u64| format!("{number:#x}");
        let modules: Vec<Value> = self
            .modules
            .iter()
            .map(|(path, sum)| json!({ "path": path.to_string_lossy(), "checksum": sum }))
            .collect();
        let fields = [
            ("format", json!(FORMAT)),
            ("version", json!(VERSION)),
            ("checksum", json!(self.program)),
            ("arguments", json!(self.arguments)),
            ("modules", json!(modules)),
            ("calls_only", json!(self.settings.calls_only)),
            ("spurious_wakeups", json!(self.settings.spurious_wakeups)),
            ("max_delay_ns", json!(self.settings.max_delay_ns)),
            ("max_steps", json!(self.schedule.max_steps)),
            ("realtime_ns", json!(hexadecimal(self.settings.realtime_ns))),
            (
                "monotonic_ns",
                json!(hexadecimal(self.settings.monotonic_ns)),
            ),
            ("rand_seed", json!(self.schedule.rand_seed.map(hexadecimal))),
            ("ending", ending_json(self.ending)),
        ];
        let fields: String = fields
            .iter()
            .map(|(name, value)| format!("  \"{name}\": {value},\n"))
            .collect();
        let segments: Vec<String> = self.schedule.segments.iter().map(segment_json).collect();
        format!(
            "{{\n{fields}  \"segments\": [\n    {}\n  ]\n}}\n",
            segments.join(",\n    ")
        )
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        std::fs::write(path, self.text()).cannot(format_args!("write {}", path.display()))
    }

    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
            .cannot(format_args!("read {}", path.display()))?;
        Self::parse(&bytes).map_err(|problem| Failure::new(format!("{} {problem}", path.display())))
    }

    fn parse(bytes: &[u8]) -> Parsed<Self> {
        const FOREIGN: &str = "is not a schedule file; `syncscope explore` writes those";
        let text = decode(bytes);
        let text =
            text.trim_matches(|it: char| it.is_whitespace() || matches!(it, '\u{feff}' | '\u{1a}'));
        let document: Value = serde_json::from_str(text).map_err(|error| match () {
            () if text.is_empty() => "is empty".into(),
            () if error.is_eof() => "is damaged: it has been cut short".into(),
            () if text.contains(FORMAT) => format!("is damaged: {error}"),
            () => FOREIGN.to_string(),
        })?;
        if document["format"] != FORMAT {
            return Err(FOREIGN.into());
        }
        match document["version"].as_u64() {
            Some(version) if version != VERSION => Err(format!(
                "has version {version}, and this syncscope reads only version {VERSION}"
            )),
            _ => Self::from_fields(&Field(&document, String::new()))
                .map_err(|problem| format!("is damaged: {problem}")),
        }
    }

    fn from_fields(file: &Field) -> Parsed<Self> {
        file.at("version").number::<u64>()?;
        Ok(Self {
            arguments: file.at("arguments").list(|argument| argument.text())?,
            program: file.at("checksum").text()?,
            modules: file.at("modules").list(|module| {
                Ok((
                    module.at("path").text()?.into(),
                    module.at("checksum").text()?,
                ))
            })?,
            settings: Settings {
                calls_only: file.at("calls_only").truth()?,
                spurious_wakeups: file.at("spurious_wakeups").truth()?,
                max_delay_ns: file.at("max_delay_ns").number()?,
                realtime_ns: file.at("realtime_ns").hexadecimal()?,
                monotonic_ns: file.at("monotonic_ns").hexadecimal()?,
            },
            ending: parse_ending(file.at("ending"))?,
            schedule: Schedule {
                segments: file.at("segments").list(parse_segment)?,
                max_steps: file.at("max_steps").number()?,
                rand_seed: file.at("rand_seed").optional(Field::hexadecimal)?,
            },
        })
    }

    /// Refuses a program that is not the one for which the file at `path` was written.
    pub fn check(&self, program: &Program, path: &Path) -> Result<()> {
        let changed = |what: &Path| {
            Failure::new(format!(
                "{} has changed since {} was written; explore it again",
                what.display(),
                path.display()
            ))
        };
        if checksum(&program.path).cannot(format_args!("read {}", program.path.display()))?
            != self.program
        {
            return Err(changed(&program.path));
        }
        // One that is gone may have moved together with the program.
        if let Some((module, _)) = self
            .modules
            .iter()
            .find(|(module, sum)| module.is_file() && checksum(module).is_ok_and(|now| now != *sum))
        {
            return Err(changed(module));
        }
        Ok(())
    }

    /// What may explain that a run has not followed the schedule.
    pub fn difference(&self, program: &Program) -> String {
        match &self.arguments {
            same if *same == arguments(program) => {
                "its input, its files or something else outside it may differ".into()
            }
            none if none.is_empty() => {
                format!("{} had no arguments then", file_name(&program.path))
            }
            other => format!("the arguments were `{}` then", other.join(" ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> ScheduleFile {
        let segment = |(until, _): (Until, &str)| {
            let mut stop = Stop::at(until, 0);
            stop.count = if stop.is_preemption() { 7 } else { 0 };
            if matches!(until, Until::Instruction | Until::Store) {
                (stop.module, stop.offset) = (1, 0x11a9);
            }
            Segment {
                thread: until as u32,
                wake: until as u32 % 3,
                gives_way: 0,
                stop,
            }
        };
        ScheduleFile {
            arguments: vec!["a \"b\"".into()],
            program: "1:2".into(),
            modules: vec![("/opt/liba.so".into(), "3:4".into())],
            settings: Settings {
                calls_only: true,
                spurious_wakeups: false,
                max_delay_ns: 5,
                realtime_ns: u64::MAX,
                monotonic_ns: 6,
            },
            ending: Ending::Signal(6),
            schedule: Schedule {
                segments: STOPS.map(segment).into(),
                max_steps: 8,
                rand_seed: Some(9),
            },
        }
    }

    #[test]
    fn a_file_reads_back_as_it_was_written() {
        assert_eq!(
            ScheduleFile::parse(sample().text().as_bytes()),
            Ok(sample())
        );
    }

    #[test]
    fn a_file_that_is_cut_anywhere_is_called_so() {
        let text = sample().text();
        for length in 1..text.trim_end().len() {
            assert_eq!(
                ScheduleFile::parse(&text.as_bytes()[..length]),
                Err("is damaged: it has been cut short".into()),
                "{length}"
            );
        }
    }

    #[test]
    fn a_bad_field_is_named() {
        let problem = ScheduleFile::parse(
            sample()
                .text()
                .replace("\"count\": 7", "\"count\": -7")
                .as_bytes(),
        );
        assert_eq!(
            problem,
            Err("is damaged: `segments[2].count` is not a whole number in range".into())
        );
    }
}
