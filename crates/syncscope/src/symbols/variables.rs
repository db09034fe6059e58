//! Names a place inside a variable by its type, as in `[2].lock`.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

use gimli::{
    AttributeValue, DebuggingInformationEntry, DwAt, Dwarf, Unit, UnitOffset, constants as dw,
};

pub type Bytes = gimli::EndianSlice<'static, gimli::LittleEndian>;

/// Damaged debug information may describe a type that contains itself.
const MAX_DEPTH: usize = 64;

pub struct Variables {
    dwarf: Arc<Dwarf<Bytes>>,
    units: Vec<Unit<Bytes>>,
    by_address: HashMap<u64, (usize, UnitOffset)>,
}

#[derive(Clone)]
struct Entry {
    unit: usize,
    data: DebuggingInformationEntry<Bytes>,
}

impl Entry {
    fn number(&self, attribute: DwAt) -> Option<u64> {
        self.data.attr_value(attribute)?.udata_value()
    }
}

impl Variables {
    pub fn index(dwarf: &Arc<Dwarf<Bytes>>) -> Self {
        let mut headers = dwarf.units();
        let units: Vec<Unit<Bytes>> = std::iter::from_fn(|| headers.next().ok()?)
            .filter_map(|header| dwarf.unit(header).ok())
            .collect();
        let mut by_address = HashMap::new();
        for (index, unit) in units.iter().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                if let Some(address) = static_address(dwarf, unit, entry) {
                    by_address.insert(address, (index, entry.offset()));
                }
            }
        }
        Self {
            dwarf: dwarf.clone(),
            units,
            by_address,
        }
    }

    /// What to append to the name of the variable at `address` to reach `offset` within it.
    pub fn part(&self, address: u64, mut offset: u64) -> String {
        let mut path = String::new();
        let variable = self
            .by_address
            .get(&address)
            .and_then(|&(unit, entry)| self.entry(unit, entry));
        let mut current = variable.and_then(|variable| self.type_of(&variable));
        for _ in 0..MAX_DEPTH {
            current = current.and_then(|outer| self.descend(&outer, &mut offset, &mut path));
        }
        if offset != 0 {
            let _ = write!(path, "+{offset:#x}");
        }
        path
    }

    /// One step inwards. The standard objects are unions or integers, which end the descent.
    fn descend(&self, outer: &Entry, offset: &mut u64, path: &mut String) -> Option<Entry> {
        match outer.data.tag() {
            _ if self
                .name(outer)
                .is_some_and(|name| name.starts_with("rsync_")) =>
            {
                None
            }
            dw::DW_TAG_array_type => {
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
                Some(element)
            }
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type => {
                // An empty base class shares its place with what follows it.
                let (member, start, inner) =
                    self.children(outer).into_iter().rev().find_map(|member| {
                        let (start, inner) = (
                            member.number(dw::DW_AT_data_member_location)?,
                            self.type_of(&member)?,
                        );
                        (offset.checked_sub(start)? < self.size(&inner, MAX_DEPTH)?)
                            .then_some((member, start, inner))
                    })?;
                // The members of the standard library's wrappers are no part of the user's name.
                if let Some(name) = self
                    .name(&member)
                    .filter(|name| !name.starts_with("_M_") && !name.starts_with("__"))
                {
                    let _ = write!(path, ".{name}");
                }
                *offset -= start;
                Some(inner)
            }
            _ => self.aliased(outer),
        }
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

    fn size(&self, of: &Entry, depth: usize) -> Option<u64> {
        let depth = depth.checked_sub(1)?;
        of.number(dw::DW_AT_byte_size).or_else(|| {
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

    /// A definition may leave its type to the declaration.
    fn type_of(&self, entry: &Entry) -> Option<Entry> {
        let declaration = |entry: &Entry| {
            self.follow(entry, dw::DW_AT_specification)
                .or_else(|| self.follow(entry, dw::DW_AT_abstract_origin))
        };
        let mut chain = std::iter::successors(Some(entry.clone()), declaration).take(MAX_DEPTH);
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

    fn entry(&self, unit: usize, offset: UnitOffset) -> Option<Entry> {
        Some(Entry {
            unit,
            data: self.units[unit].entry(offset).ok()?,
        })
    }

    fn children(&self, parent: &Entry) -> Vec<Entry> {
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

    fn name(&self, entry: &Entry) -> Option<String> {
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
