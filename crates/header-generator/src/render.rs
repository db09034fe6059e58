//! Turns a section into C with cbindgen.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use cbindgen::{Builder, Config, DocumentationStyle, Language, Style};
use quote::quote;
use syn::Item;

use rsync_posix_header_generator::{Result, Section, defined_names, mentioned_names};

/// Types that strict ISO C modes hide, each with a macro that is visible exactly when it is.
const OPTIONAL_TYPES: [(&str, &str); 6] = [
    ("pthread_barrier_t", "PTHREAD_BARRIER_SERIAL_THREAD"),
    ("pthread_barrierattr_t", "PTHREAD_BARRIER_SERIAL_THREAD"),
    ("pthread_spinlock_t", "PTHREAD_BARRIER_SERIAL_THREAD"),
    ("pthread_rwlock_t", "PTHREAD_RWLOCK_INITIALIZER"),
    ("pthread_rwlockattr_t", "PTHREAD_RWLOCK_INITIALIZER"),
    ("off64_t", "__USE_LARGEFILE64"),
];

/// System structures that have a tag but no typedef.
const TAGGED_TYPES: [&str; 3] = ["timespec", "itimerspec", "flock"];

/// The C text of a section. cbindgen reads only files, so it needs a folder to put one in.
pub fn section(section: &Section, scratch_dir: &Path) -> Result<String> {
    let mut text = format!("/* {}\n", "-".repeat(90));
    for line in &section.heading {
        writeln!(text, " *{line}")?;
    }
    writeln!(text, " * {} */\n", "-".repeat(87))?;

    for run in section
        .items
        .chunk_by(|left, right| guard(left) == guard(right))
    {
        let declarations = translate(run, scratch_dir)?;
        match guard(&run[0]) {
            Some(name) => writeln!(text, "#ifdef {name}\n{declarations}\n#endif\n")?,
            None => writeln!(text, "{declarations}\n")?,
        }
    }
    Ok(text)
}

fn guard(item: &Item) -> Option<&'static str> {
    let names = mentioned_names(std::slice::from_ref(item));
    let optional = OPTIONAL_TYPES
        .iter()
        .find(|(name, _)| names.contains(*name));
    optional.map(|(_, guard)| *guard)
}

fn translate(items: &[Item], scratch_dir: &Path) -> Result<String> {
    let source = scratch_dir.join("section.rs");
    fs::write(&source, quote!(#(#items)*).to_string())?;
    let bindings = Builder::new()
        .with_config(config(items))
        .with_src(&source)
        .generate();
    fs::remove_file(&source)?;
    let mut text = Vec::new();
    bindings?.write(&mut text);
    // A Markdown heading means nothing in a C comment.
    Ok(String::from_utf8(text)?
        .trim()
        .replace("* # Safety\n", "* Requirements:\n"))
}

fn config(items: &[Item]) -> Config {
    let mut config = Config {
        language: Language::C,
        style: Style::Type,
        no_includes: true,
        usize_is_size_t: true,
        documentation_style: DocumentationStyle::Doxy,
        ..Config::default()
    };
    config.layout.aligned_n = Some("RSYNC_ALIGNED".into());
    // cbindgen drops a type that no function beside it mentions, unless it is named here.
    config.export.include = defined_names(items).into_iter().collect();
    config.export.rename = TAGGED_TYPES
        .map(|tag| (tag.into(), format!("struct {tag}")))
        .into();
    config
}
