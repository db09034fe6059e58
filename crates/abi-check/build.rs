//! Extracts the standard calls, with their types and constants, from the library's source, and has
//! ctest2 generate a comparison with the system's headers. A wrong signature stops the C compiler;
//! a wrong size, alignment or value fails at run time.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use quote::{quote, ToTokens};
use rsync_posix_header_generator::{parse_tree, sections, Api, Result};
use syn::visit::{self, Visit};

const SOURCES: &str = "../../src";
const HEADERS: [&str; 7] = [
    "errno.h",
    "fcntl.h",
    "pthread.h",
    "semaphore.h",
    "threads.h",
    "time.h",
    "unistd.h",
];

/// The families of constants that callers pass or receive, which come from the libc crate.
const LIBC_CONSTANTS: [&str; 6] = ["CLOCK_", "E", "F_", "O_", "PTHREAD_", "SEEK_"];
/// Those that the library defines itself. C spells them in lower case.
const C11_CONSTANTS: [&str; 2] = ["MTX_", "THRD_"];

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed={SOURCES}");
    let path = PathBuf::from(env::var("OUT_DIR")?).join("declarations.rs");
    fs::write(&path, declarations(Path::new(SOURCES))?)?;

    let mut generator = ctest2::TestGenerator::new();
    for header in HEADERS {
        generator.header(header);
    }
    generator
        .define("_GNU_SOURCE", None)
        .type_name(|name, _, _| match name {
            "timespec" => "struct timespec".into(),
            _ => name.into(),
        })
        .const_cname(|name| {
            if in_family(name, &C11_CONSTANTS) {
                name.to_lowercase()
            } else {
                name.into()
            }
        })
        // No call passes these types by value, which is all that the round trip checks.
        .skip_roundtrip(|_| true)
        // ctest2 would follow `type x = libc::x` in a circle.
        .skip_signededness(|_| true)
        .generate(&path, "checks.rs");
    Ok(())
}

/// Rust that both rustc and ctest2's older parser accept.
fn declarations(sources: &Path) -> Result<String> {
    let mut definitions = Definitions::default();
    parse_tree(sources)?
        .iter()
        .for_each(|file| definitions.visit_file(file));

    let mut text = String::from("extern \"C\" {\n");
    let mut types = TypeNames::default();
    for section in sections(Api::Standard, &parse_tree(&sources.join("ffi"))?)? {
        for item in &section.items {
            let syn::Item::Fn(function) = item else {
                continue;
            };
            let syn::Signature {
                ident,
                inputs,
                variadic,
                output,
                ..
            } = &function.sig;
            types.visit_signature(&function.sig);
            writeln!(
                text,
                "{}",
                quote!(pub fn #ident(#inputs #variadic) #output;)
            )?;
        }
    }
    text = text.replace("C-unwind", "C") + "}\n";

    for name in types.0 {
        match definitions.wrappers.get(&name) {
            Some(inner) => writeln!(text, "pub type {name} = {inner};")?,
            None if name.starts_with("c_") => writeln!(text, "use libc::{name};")?,
            None => writeln!(text, "pub type {name} = libc::{name};")?,
        }
    }
    for (name, value) in definitions.constants {
        writeln!(text, "pub const {name}: i64 = ({value}) as i64;")?;
    }
    Ok(text)
}

fn in_family(name: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// What the library's source defines or borrows from the libc crate, as source text by name.
#[derive(Default)]
struct Definitions {
    constants: BTreeMap<String, String>,
    /// The single field of each one-field structure, such as `mtx_t`.
    wrappers: BTreeMap<String, String>,
}

impl Visit<'_> for Definitions {
    fn visit_item_const(&mut self, item: &syn::ItemConst) {
        let name = item.ident.to_string();
        if in_family(&name, &C11_CONSTANTS) {
            self.constants
                .insert(name, item.expr.to_token_stream().to_string());
        }
        visit::visit_item_const(self, item);
    }

    fn visit_item_struct(&mut self, item: &syn::ItemStruct) {
        if let [field] = Vec::from_iter(&item.fields)[..] {
            self.wrappers.insert(
                item.ident.to_string(),
                field.ty.to_token_stream().to_string(),
            );
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if let [root, leaf] = Vec::from_iter(&path.segments)[..] {
            let name = leaf.ident.to_string();
            if root.ident == "libc"
                && in_family(&name, &LIBC_CONSTANTS)
                && !name.contains("_INITIALIZER")
            {
                self.constants.insert(name.clone(), format!("libc::{name}"));
            }
        }
        visit::visit_path(self, path);
    }
}

/// The C types in signatures, which unlike Rust's own are written in lower case.
#[derive(Default)]
struct TypeNames(BTreeSet<String>);

impl Visit<'_> for TypeNames {
    fn visit_type_path(&mut self, ty: &syn::TypePath) {
        let name = ty.path.segments.last().map(|last| last.ident.to_string());
        self.0
            .extend(name.filter(|name| name.starts_with(char::is_lowercase)));
        visit::visit_type_path(self, ty);
    }
}
