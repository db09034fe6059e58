//! Picks each header's items out of the source, and reshapes those that C must see differently.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::fs;
use std::path::Path;

use syn::visit::Visit;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Expr, Fields, Ident, Item, ItemFn, Lit, Meta, Type, parse_quote};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Variadic in C after two arguments. Stable Rust can only define them with fixed arguments.
const VARIADIC: [&str; 3] = ["fcntl", "fcntl64", "sem_open"];

#[derive(Clone, Copy, PartialEq)]
pub enum Api {
    /// The calls that replace glibc's. Their types come from the system's headers.
    Standard,
    /// Everything named `rsync_*` or `RSYNC_*`.
    Own,
}

/// What one source file gives to a header.
pub struct Section {
    /// The lines of the file's `//!` comment.
    pub heading: Vec<String>,
    pub items: Vec<Item>,
}

/// Parses every Rust file under `dir`, in name order so that the output is reproducible.
pub fn parse_tree(dir: &Path) -> Result<Vec<syn::File>> {
    let mut files = Vec::new();
    let entries = fs::read_dir(dir).map_err(|error| format!("{}: {error}", dir.display()))?;
    let mut paths = entries
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            files.extend(parse_tree(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let file = syn::parse_file(&fs::read_to_string(&path)?);
            files.push(file.map_err(|error| format!("{}: {error}", path.display()))?);
        }
    }
    Ok(files)
}

/// The types and constants that `items` declare.
pub fn defined_names(items: &[Item]) -> BTreeSet<String> {
    let data = items.iter().filter(|item| !matches!(item, Item::Fn(_)));
    data.filter_map(name_of).collect()
}

/// Every identifier in `items`.
pub fn mentioned_names(items: &[Item]) -> BTreeSet<String> {
    #[derive(Default)]
    struct Names(BTreeSet<String>);
    impl Visit<'_> for Names {
        fn visit_ident(&mut self, ident: &Ident) {
            self.0.insert(ident.to_string());
        }
    }
    let mut names = Names::default();
    items.iter().for_each(|item| names.visit_item(item));
    names.0
}

/// The sections of one header, each after those whose types it uses.
pub fn sections(api: Api, files: &[syn::File]) -> Result<Vec<Section>> {
    let mut pending: Vec<Section> = Vec::new();
    for file in files {
        let mut aliases = PrivateAliases::of(file);
        let mut items: Vec<Item> = file
            .items
            .iter()
            .filter_map(|item| as_seen_from_c(api, item))
            .collect();
        items
            .iter_mut()
            .for_each(|item| aliases.visit_item_mut(item));
        if !items.is_empty() {
            pending.push(Section {
                heading: doc_lines(&file.attrs),
                items,
            });
        }
    }
    let mut ordered = Vec::new();
    while !pending.is_empty() {
        let is_ready = |index: &usize| {
            let mentioned = mentioned_names(&pending[*index].items);
            let mut others = pending
                .iter()
                .enumerate()
                .filter(|(other, _)| other != index);
            others.all(|(_, other)| defined_names(&other.items).is_disjoint(&mentioned))
        };
        let next = (0..pending.len())
            .find(is_ready)
            .ok_or("two source files use each other's C types")?;
        ordered.push(pending.remove(next));
    }
    Ok(ordered)
}

fn name_of(item: &Item) -> Option<String> {
    let ident = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Struct(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        _ => return None,
    };
    Some(ident.to_string())
}

fn is_own(name: &str) -> bool {
    name.starts_with("rsync_") || name.starts_with("RSYNC_")
}

fn as_seen_from_c(api: Api, item: &Item) -> Option<Item> {
    let name = name_of(item)?;
    if is_own(&name) != (api == Api::Own) {
        return None;
    }
    match item {
        Item::Fn(function) => prototype(function, &name).map(Item::Fn),
        _ if api == Api::Standard => None,
        Item::Type(alias) if is_rust_only(&alias.ty) => Some(opaque(&alias.attrs, &alias.ident)),
        Item::Struct(handle) if wraps_rust_type(&handle.fields) => {
            Some(opaque(&handle.attrs, &handle.ident))
        }
        _ => Some(item.clone()),
    }
}

fn prototype(function: &ItemFn, name: &str) -> Option<ItemFn> {
    let is_exported = function
        .attrs
        .iter()
        .any(|attribute| *attribute == parse_quote!(#[unsafe(no_mangle)]));
    // Names that start with two underscores are for old binaries.
    if !is_exported || name.starts_with("__") {
        return None;
    }
    let mut function = function.clone();
    function.block.stmts.clear();
    if VARIADIC.contains(&name) {
        let fixed = function.sig.inputs.iter().take(2);
        let template: ItemFn = parse_quote!(fn template(#(#fixed,)* ...) {});
        function.sig.inputs = template.sig.inputs;
        function.sig.variadic = template.sig.variadic;
    }
    Some(function)
}

/// C's type names are lower case here, so a capital marks a type that C cannot see into.
fn is_rust_only(ty: &Type) -> bool {
    let Type::Path(path) = ty else { return false };
    path.path.segments.last().is_some_and(|last| {
        last.ident != "Option" && last.ident.to_string().starts_with(char::is_uppercase)
    })
}

/// True for a handle, which C only ever points at.
fn wraps_rust_type(fields: &Fields) -> bool {
    fields.is_empty() || fields.iter().any(|field| is_rust_only(&field.ty))
}

fn opaque(attributes: &[Attribute], name: &Ident) -> Item {
    let docs = doc_lines(attributes);
    parse_quote!(#(#[doc = #docs])* pub struct #name;)
}

fn doc_lines(attributes: &[Attribute]) -> Vec<String> {
    let line = |attribute: &Attribute| match &attribute.meta {
        Meta::NameValue(pair) if pair.path.is_ident("doc") => match &pair.value {
            Expr::Lit(syn::ExprLit {
                lit: Lit::Str(text),
                ..
            }) => Some(text.value()),
            _ => None,
        },
        _ => None,
    };
    attributes.iter().filter_map(line).collect()
}

/// Spells out a file's CamelCase type aliases, whose names must not leak into C.
struct PrivateAliases(BTreeMap<Ident, Type>);

impl PrivateAliases {
    fn of(file: &syn::File) -> Self {
        let alias = |item: &Item| match item {
            Item::Type(alias) if alias.ident.to_string().starts_with(char::is_uppercase) => {
                Some((alias.ident.clone(), (*alias.ty).clone()))
            }
            _ => None,
        };
        Self(file.items.iter().filter_map(alias).collect())
    }
}

impl VisitMut for PrivateAliases {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        if let Type::Path(path) = ty
            && let Some(target) = path.path.get_ident().and_then(|name| self.0.get(name))
        {
            *ty = target.clone();
        }
        visit_mut::visit_type_mut(self, ty);
    }
}
