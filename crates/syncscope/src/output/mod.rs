//! The formats and places in which a report is written.

mod dot;
mod folded;
mod graph;
mod html;
mod json;
mod text;

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::failure::{Context, Failure, Result};
use crate::report::Report;
pub use html::{escaped, write_head as write_page_head};
pub use json::{VERSION as JSON_VERSION, frame as json_frame};
pub use text::duration;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Json,
    Dot,
    Html,
    Folded,
}

impl Format {
    pub const ALL: [Self; 5] = [Self::Text, Self::Json, Self::Dot, Self::Html, Self::Folded];

    /// `top` limits the ranking in a text report.
    pub fn render(self, report: &Report, top: u32) -> String {
        let mut out = String::new();
        let written = match self {
            Self::Text => text::write(&mut out, report, top as usize),
            Self::Json => json::write(&mut out, report),
            Self::Dot => dot::write(&mut out, report),
            Self::Html => html::write(&mut out, report),
            Self::Folded => folded::write(&mut out, report),
        };
        written.expect("a string takes any text");
        out
    }
}

pub struct Destination {
    pub format: Format,
    pub file: Option<PathBuf>,
    pub extras: Vec<(Format, PathBuf)>,
    pub top: u32,
}

/// Where the report goes if no file is named.
#[derive(Clone, Copy)]
pub enum Stream {
    Output,
    Error,
}

enum Sink {
    Stream(Stream),
    File(PathBuf, File),
}

pub struct Outputs {
    sinks: Vec<(Format, Sink)>,
    top: u32,
}

impl Destination {
    /// Opens the files now, so that a bad name does not cost a whole run. What they hold stays
    /// until there is a report to replace it.
    pub fn open(&self, stream: Stream) -> Result<Outputs> {
        let open = |path: &PathBuf| {
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .open(path);
            Ok(Sink::File(
                path.clone(),
                file.cannot(format_args!("write {}", path.display()))?,
            ))
        };
        let mut sinks = vec![(
            self.format,
            self.file.as_ref().map_or(Ok(Sink::Stream(stream)), open)?,
        )];
        for (format, path) in &self.extras {
            let sink = open(path)?;
            if sinks.iter().any(|(_, other)| sink.would_overwrite(other)) {
                return Err(Failure::new(format!(
                    "{} is named for two reports",
                    path.display()
                )));
            }
            sinks.push((*format, sink));
        }
        Ok(Outputs {
            sinks,
            top: self.top,
        })
    }
}

impl Outputs {
    /// Whether a finding printed on standard error would be part of the report.
    pub fn is_text_on_a_stream(&self) -> bool {
        matches!(self.sinks[0], (Format::Text, Sink::Stream(_)))
    }

    pub fn write(self, report: &Report) -> Result<()> {
        let top = self.top;
        self.write_with(|format| Ok(format.render(report, top)))
    }

    /// Writes all that it can, and returns the first failure.
    pub fn write_with(self, mut render: impl FnMut(Format) -> Result<String>) -> Result<()> {
        let results: Vec<Result<()>> = self
            .sinks
            .into_iter()
            .map(|(format, sink)| sink.write(&render(format)?))
            .collect();
        results.into_iter().collect()
    }
}

impl Sink {
    fn would_overwrite(&self, other: &Self) -> bool {
        let identity = |sink: &Self| match sink {
            Self::File(_, file) => file
                .metadata()
                .ok()
                .filter(|it| it.is_file())
                .map(|it| (it.dev(), it.ino())),
            Self::Stream(_) => None,
        };
        identity(self).is_some() && identity(self) == identity(other)
    }

    fn write(self, text: &str) -> Result<()> {
        let bytes = text.as_bytes();
        match self {
            Self::Stream(Stream::Output) => print(bytes),
            Self::Stream(Stream::Error) => write_to_stream(&mut io::stderr(), bytes),
            Self::File(path, mut file) => {
                // `/dev/stdout` may lead to a file that holds the program's own output.
                let is_descriptor = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"]
                    .iter()
                    .any(|it| path.starts_with(it));
                let prepared = match file.metadata().is_ok_and(|file| file.is_file()) {
                    true if is_descriptor => file.seek(io::SeekFrom::End(0)).map(drop),
                    true => file.set_len(0),
                    false => Ok(()),
                };
                prepared
                    .and_then(|()| file.write_all(bytes))
                    .cannot(format_args!("write {}", path.display()))
            }
        }
    }
}

pub fn print(bytes: &[u8]) -> Result<()> {
    write_to_stream(&mut io::stdout(), bytes)
}

/// A reader such as `head` may leave early.
fn write_to_stream(stream: &mut dyn Write, bytes: &[u8]) -> Result<()> {
    match stream.write_all(bytes).and_then(|()| stream.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.cannot("write the output"),
    }
}
