//! Names a place inside a variable by its type, as in `[2].lock`.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use gimli::{
    AttributeValue, DebuggingInformationEntry, DwAt, Dwarf, Unit, UnitOffset, constants as dw,
};

pub type Bytes = gimli::EndianSlice<'static, gimli::LittleEndian>;

/// Damaged debug information may describe a type that contains itself.
pub(super) const MAX_DEPTH: usize = 64;

/// What is declared in these is a standard library's.
const LIBRARY_NAMESPACES: &[&[u8]] = &[b"std", b"core", b"alloc", b"__gnu_cxx"];
/// Types whose insides are no part of a name.
const OPAQUE_TYPES: &[&str] = &["rsync_", "_GCond", "_GRWLock", "_GRecMutex"];

/// An entry's unit and offset.
type Key = (usize, UnitOffset);

pub struct Variables {
    pub(super) dwarf: Arc<Dwarf<Bytes>>,
    pub(super) units: Vec<Unit<Bytes>>,
    pub(super) by_address: BTreeMap<u64, Key>,
    /// From the start of each stretch of code to its end and its function.
    functions: BTreeMap<u64, (u64, Key)>,
    /// For each top-level entry from which on the answer differs, whether it is a library's.
    libraries: BTreeMap<Key, bool>,
    members: RefCell<HashMap<Key, Rc<[Member]>>>,
    pub(super) pointers: RefCell<HashMap<Key, Rc<[Pointer]>>>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub unit: usize,
    pub data: DebuggingInformationEntry<Bytes>,
}

pub(super) struct Member {
    pub start: u64,
    /// What it adds to a name.
    pub path: String,
    pub of: Entry,
}

impl Entry {
    fn number(&self, attribute: DwAt) -> Option<u64> {
        self.data.attr_value(attribute)?.udata_value()
    }

    pub fn key(&self) -> Key {
        (self.unit, self.data.offset())
    }
}

/// A pointer within an object.
#[derive(Clone)]
pub(super) struct Pointer {
    pub(super) offset: u64,
    pub(super) path: String,
    pub(super) to: Entry,
}

pub(super) fn is_pointer(entry: &Entry) -> bool {
    matches!(
        entry.data.tag(),
        dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type
    )
}

impl Variables {
    pub fn index(dwarf: &Arc<Dwarf<Bytes>>) -> Self {
        let mut headers = dwarf.units();
        let units: Vec<Unit<Bytes>> = std::iter::from_fn(|| headers.next().ok()?)
            .filter_map(|header| dwarf.unit(header).ok())
            .collect();
        let (mut by_address, mut functions) = (BTreeMap::new(), BTreeMap::new());
        let (mut libraries, mut is_in_library) = (BTreeMap::new(), false);
        for (index, unit) in units.iter().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                let key = (index, entry.offset());
                if entry.depth() <= 1 {
                    let name = || {
                        dwarf
                            .attr_string(unit, entry.attr_value(dw::DW_AT_name)?)
                            .ok()
                    };
                    let is_library = entry.tag() == dw::DW_TAG_namespace
                        && name().is_some_and(|it| LIBRARY_NAMESPACES.contains(&it.slice()));
                    if std::mem::replace(&mut is_in_library, is_library) != is_library {
                        libraries.insert(key, is_library);
                    }
                }
                if entry.tag() == dw::DW_TAG_subprogram {
                    functions
                        .extend(ranges(dwarf, unit, entry).map(|it| (it.start, (it.end, key))));
                }
                // The linker leaves 0 for what it has discarded.
                if let Some(address @ 1..) = static_address(dwarf, unit, entry) {
                    by_address.insert(address, key);
                }
            }
        }
        Self {
            dwarf: dwarf.clone(),
            units,
            by_address,
            functions,
            libraries,
            members: RefCell::default(),
            pointers: RefCell::default(),
        }
    }

    pub(super) fn function_at(&self, address: u64) -> Option<Entry> {
        let (_, &(end, (unit, offset))) = self.functions.range(..=address).next_back()?;
        (address < end).then(|| self.entry(unit, offset))?
    }

    pub(super) fn ranges(&self, entry: &Entry) -> impl Iterator<Item = Range<u64>> + use<> {
        ranges(&self.dwarf, &self.units[entry.unit], &entry.data)
    }

    pub(super) fn is_library(&self, entry: &Entry) -> bool {
        let last = self.libraries.range(..=entry.key()).next_back();
        last.is_some_and(|(_, &is_library)| is_library)
    }

    /// What to append to the name of the variable at `address` to reach `offset` within it.
    pub fn part(&self, address: u64, offset: u64) -> String {
        let variable = self
            .by_address
            .get(&address)
            .and_then(|&(unit, entry)| self.entry(unit, entry));
        let of = variable.and_then(|variable| self.type_of(&variable));
        match of.map_or((String::new(), offset), |of| self.path_within(&of, offset)) {
            (path, 0) => path,
            (path, rest) => format!("{path}+{rest:#x}"),
        }
    }

    /// The path to `offset` in an object of a type, and what is left of the offset.
    pub(super) fn path_within(&self, of: &Entry, mut offset: u64) -> (String, u64) {
        let mut path = String::new();
        let mut current = Some(of.clone());
        for _ in 0..MAX_DEPTH {
            current = current.and_then(|outer| self.descend(&outer, &mut offset, &mut path));
        }
        (path, offset)
    }

    /// One step inwards. The standard objects are unions or integers, which end the descent.
    fn descend(&self, outer: &Entry, offset: &mut u64, path: &mut String) -> Option<Entry> {
        let is_opaque = |name: String| OPAQUE_TYPES.iter().any(|it| name.starts_with(it));
        if self.name(outer).is_some_and(is_opaque) {
            *offset = 0;
            return None;
        }
        if outer.data.tag() == dw::DW_TAG_array_type {
            let element = self.type_of(outer)?;
            let element_size = self.size(&element, MAX_DEPTH)?;
            let lengths = self.dimensions(outer);
            for inner in 1..=lengths.len() {
                let stride = lengths[inner..]
                    .iter()
                    .try_fold(element_size, |size, &it| size.checked_mul(it?))?;
                let _ = write!(path, "[{}]", offset.checked_div(stride)?);
                *offset %= stride;
            }
            return Some(element);
        }
        // An empty base class shares its place with what follows it.
        let members = self.members(outer);
        let covers = |it: &&Member| {
            let size = self.size(&it.of, MAX_DEPTH).unwrap_or(0);
            offset.checked_sub(it.start).is_some_and(|it| it < size)
        };
        let Some(member) = members.iter().rfind(covers) else {
            return self.aliased(outer);
        };
        path.push_str(&member.path);
        *offset -= member.start;
        Some(member.of.clone())
    }

    /// Those of every variant of a Rust enum. The standard library's are no part of a name.
    pub(super) fn members(&self, outer: &Entry) -> Rc<[Member]> {
        let is_library = self.is_library(outer);
        let member = |entry: Entry| {
            let is_union = outer.data.tag() == dw::DW_TAG_union_type;
            let start = entry.number(dw::DW_AT_data_member_location);
            let path = match self.name(&entry).filter(|_| !is_library) {
                Some(name) => match name.strip_prefix("__") {
                    Some(index) if index.parse::<u8>().is_ok() => format!(".{index}"),
                    Some(_) => String::new(),
                    None => format!(".{name}"),
                },
                None => String::new(),
            };
            Some(Member {
                start: start.or((is_union && entry.data.tag() == dw::DW_TAG_member).then_some(0))?,
                path,
                of: self.type_of(&entry)?,
            })
        };
        let find = || {
            let mut entries = match outer.data.tag() {
                dw::DW_TAG_structure_type | dw::DW_TAG_class_type => self.children(outer),
                dw::DW_TAG_union_type if is_library => self.children(outer),
                _ => Vec::new(),
            };
            let parts = entries
                .iter()
                .filter(|it| it.data.tag() == dw::DW_TAG_variant_part);
            let variants = parts.flat_map(|it| self.children(it));
            let in_variants: Vec<Entry> = variants.flat_map(|it| self.children(&it)).collect();
            entries.extend(in_variants);
            entries.into_iter().filter_map(member).collect()
        };
        let mut known = self.members.borrow_mut();
        known.entry(outer.key()).or_insert_with(find).clone()
    }

    pub(super) fn unaliased(&self, of: &Entry) -> Entry {
        let chain = std::iter::successors(self.aliased(of), |it| self.aliased(it));
        chain.take(MAX_DEPTH).last().unwrap_or_else(|| of.clone())
    }

    fn aliased(&self, alias: &Entry) -> Option<Entry> {
        let aliases = [
            dw::DW_TAG_typedef,
            dw::DW_TAG_const_type,
            dw::DW_TAG_volatile_type,
            dw::DW_TAG_atomic_type,
        ];
        aliases
            .contains(&alias.data.tag())
            .then(|| self.type_of(alias))?
    }

    pub(super) fn size(&self, of: &Entry, depth: usize) -> Option<u64> {
        let depth = depth.checked_sub(1)?;
        of.number(dw::DW_AT_byte_size).or_else(|| {
            if is_pointer(of) {
                return Some(8);
            }
            if of.data.tag() != dw::DW_TAG_array_type {
                return self.size(&self.aliased(of)?, depth);
            }
            let element = self.size(&self.type_of(of)?, depth)?;
            self.dimensions(of)
                .into_iter()
                .try_fold(element, |size, length| size.checked_mul(length?))
        })
    }

    fn dimensions(&self, array: &Entry) -> Vec<Option<u64>> {
        let length = |range: &Entry| {
            range
                .number(dw::DW_AT_count)
                .or_else(|| range.number(dw::DW_AT_upper_bound)?.checked_add(1))
        };
        self.children(array).iter().map(length).collect()
    }

    /// A definition may leave its name and type to the declaration.
    pub(super) fn declarations(&self, entry: &Entry) -> impl Iterator<Item = Entry> {
        let declaration = |entry: &Entry| {
            self.follow(entry, dw::DW_AT_specification)
                .or_else(|| self.follow(entry, dw::DW_AT_abstract_origin))
        };
        std::iter::successors(Some(entry.clone()), declaration).take(MAX_DEPTH)
    }

    pub(super) fn type_of(&self, entry: &Entry) -> Option<Entry> {
        let mut chain = self.declarations(entry);
        chain.find_map(|entry| self.follow(&entry, dw::DW_AT_type))
    }

    fn follow(&self, entry: &Entry, attribute: DwAt) -> Option<Entry> {
        match entry.data.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => self.entry(entry.unit, offset),
            AttributeValue::DebugInfoRef(offset) => (self.units.iter().enumerate())
                .find_map(|(index, unit)| self.entry(index, offset.to_unit_offset(&unit.header)?)),
            _ => None,
        }
    }

    pub(super) fn entry(&self, unit: usize, offset: UnitOffset) -> Option<Entry> {
        Some(Entry {
            unit,
            data: self.units[unit].entry(offset).ok()?,
        })
    }

    pub(super) fn children(&self, parent: &Entry) -> Vec<Entry> {
        let collect = || -> gimli::Result<Vec<Entry>> {
            let mut tree = self.units[parent.unit].entries_tree(Some(parent.data.offset()))?;
            let mut nodes = tree.root()?.children();
            let mut children = Vec::new();
            while let Some(node) = nodes.next()? {
                children.push(Entry {
                    unit: parent.unit,
                    data: node.entry().clone(),
                });
            }
            Ok(children)
        };
        collect().unwrap_or_default()
    }

    pub(super) fn name(&self, entry: &Entry) -> Option<String> {
        let name = self
            .dwarf
            .attr_string(
                &self.units[entry.unit],
                entry.data.attr_value(dw::DW_AT_name)?,
            )
            .ok()?;
        Some(name.to_string_lossy().into_owned())
    }
}

fn ranges(
    dwarf: &Dwarf<Bytes>,
    unit: &Unit<Bytes>,
    entry: &DebuggingInformationEntry<Bytes>,
) -> impl Iterator<Item = Range<u64>> + use<> {
    let mut all = dwarf.die_ranges(unit, entry).ok();
    std::iter::from_fn(move || all.as_mut()?.next().ok()?).map(|it| it.begin..it.end)
}

fn static_address(
    dwarf: &Dwarf<Bytes>,
    unit: &Unit<Bytes>,
    entry: &DebuggingInformationEntry<Bytes>,
) -> Option<u64> {
    if entry.tag() != dw::DW_TAG_variable {
        return None;
    }
    let mut operations = entry
        .attr_value(dw::DW_AT_location)?
        .exprloc_value()?
        .operations(unit.encoding());
    let address = match operations.next().ok()?? {
        gimli::Operation::Address { address } => address,
        gimli::Operation::AddressIndex { index } => dwarf.address(unit, index).ok()?,
        _ => return None,
    };
    // With more operations it is the value of a local pointer, not the place of a variable.
    operations.next().ok()?.is_none().then_some(address)
}
