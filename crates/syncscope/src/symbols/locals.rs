//! Names an object on a stack or the heap by the variable that leads to it, as in `bank->lock`.

use std::collections::{HashSet, VecDeque};
use std::rc::Rc;

use gimli::{AttributeValue, Expression, Location, constants as dw};

use super::machine::{Machine, Read};
use super::variables::{Bytes, Entry, MAX_DEPTH, Pointer, Variables, is_pointer};

/// Limits of one search: pointers in a row, objects visited, and pointers in one object.
const MAX_HOPS: usize = 4;
const MAX_OBJECTS: usize = 4000;
const MAX_POINTERS: usize = 64;
/// Stands in a path where a C pointer was followed.
const ARROW: char = '\0';

/// A function, or one inlined into it, with its variables that exist at an address.
pub struct Scope {
    pub is_library: bool,
    pub variables: Vec<Variable>,
}

#[derive(Clone)]
pub struct Variable {
    pub name: String,
    pub is_parameter: bool,
    of: Entry,
    storage: Storage,
}

#[derive(Clone)]
enum Storage {
    Memory(u64),
    /// In registers, or in pieces: the words that are known, by offset.
    Words(Vec<(u64, u64)>),
}

impl Storage {
    fn word(&self, offset: u64, read: Read) -> Option<u64> {
        match self {
            Self::Memory(address) => read(address.wrapping_add(offset)),
            Self::Words(words) => Some(words.iter().find(|it| it.0 == offset)?.1),
        }
    }
}

/// A way from a variable to an object.
pub struct Route {
    /// How many pointers it follows.
    pub hops: usize,
    /// The index of the variable.
    pub from: usize,
    pub path: String,
}

impl Variables {
    /// Outermost first.
    pub fn scopes(&self, address: u64, mut machine: Machine) -> Vec<Scope> {
        let mut scopes = Vec::new();
        let mut next = self.function_at(address);
        if let Some(function) = &next {
            let encoding = self.units[function.unit].encoding();
            machine.frame_base = (self.location(function, dw::DW_AT_frame_base, address))
                .and_then(|base| machine.address(base, encoding, None));
        }
        while let Some(block) = next.take() {
            if block.data.tag() != dw::DW_TAG_lexical_block {
                scopes.push(Scope {
                    is_library: self.declarations(&block).any(|it| self.is_library(&it)),
                    variables: Vec::new(),
                });
            }
            for child in self.children(&block) {
                match (child.data.tag(), scopes.last_mut()) {
                    (dw::DW_TAG_variable | dw::DW_TAG_formal_parameter, Some(scope)) => {
                        (scope.variables).extend(self.variable(&child, address, machine));
                    }
                    (dw::DW_TAG_lexical_block | dw::DW_TAG_inlined_subroutine, _)
                        if self.ranges(&child).any(|it| it.contains(&address)) =>
                    {
                        next = Some(child);
                    }
                    _ => {}
                }
            }
        }
        scopes
    }

    /// The program's own, in the order of their addresses.
    pub fn globals(&self, bias: u64) -> Vec<Variable> {
        let global = |(&address, &(unit, offset))| {
            let entry = self.entry(unit, offset)?;
            let is_own = !self.declarations(&entry).any(|it| self.is_library(&it));
            is_own.then(|| self.stored(&entry, Storage::Memory(bias.wrapping_add(address))))?
        };
        let all = self.by_address.iter().filter_map(global);
        all.take(MAX_OBJECTS / 2).collect()
    }

    fn variable(&self, entry: &Entry, address: u64, machine: Machine) -> Option<Variable> {
        let location = self.location(entry, dw::DW_AT_location, address)?;
        let pieces = machine.evaluate(location, self.units[entry.unit].encoding(), None)?;
        if let [whole] = &pieces[..]
            && let (None, Location::Address { address }) = (whole.size_in_bits, &whole.location)
        {
            return self.stored(entry, Storage::Memory(*address));
        }
        let (mut words, mut offset) = (Vec::new(), 0u64);
        for piece in &pieces {
            words.extend(machine.word_in(&piece.location).map(|word| (offset, word)));
            offset = offset.saturating_add(piece.size_in_bits.unwrap_or(0) / 8);
        }
        self.stored(entry, Storage::Words(words))
    }

    fn stored(&self, entry: &Entry, storage: Storage) -> Option<Variable> {
        let name = self.declarations(entry).find_map(|it| self.name(&it))?;
        let of = self.type_of(entry)?;
        let is_parameter = entry.data.tag() == dw::DW_TAG_formal_parameter;
        (!name.starts_with("__")).then_some(Variable {
            name,
            is_parameter,
            of,
            storage,
        })
    }

    fn location(&self, entry: &Entry, which: gimli::DwAt, at: u64) -> Option<Expression<Bytes>> {
        let value = entry.data.attr_value(which)?;
        if let AttributeValue::Exprloc(expression) = value {
            return Some(expression);
        }
        let unit = &self.units[entry.unit];
        let mut list = self.dwarf.attr_locations(unit, value).ok()??;
        let mut places = std::iter::from_fn(|| list.next().ok()?);
        Some(
            places
                .find(|it| (it.range.begin..it.range.end).contains(&at))?
                .data,
        )
    }

    /// The address and size of what a pointer variable points to.
    pub fn pointee(&self, variable: &Variable, read: Read) -> Option<(u64, u64)> {
        let pointer = self.unaliased(&variable.of);
        let to = is_pointer(&pointer).then(|| self.type_of(&pointer))??;
        Some((variable.storage.word(0, read)?, self.size(&to, MAX_DEPTH)?))
    }

    /// The shortest way to `target`, and of those the one from the first of `variables`.
    pub fn route(&self, variables: &[&Variable], target: u64, read: Read) -> Option<Route> {
        let start = |(from, it): (usize, &&Variable)| {
            let (hops, path) = (0, it.name.clone());
            (
                Route { hops, from, path },
                it.of.clone(),
                it.storage.clone(),
            )
        };
        let mut queue: VecDeque<_> = variables.iter().enumerate().map(start).collect();
        let mut seen = HashSet::new();
        while let Some((mut route, of, storage)) = queue.pop_front() {
            if let Storage::Memory(address) = storage
                && let Some(part) = self.part_at(&of, address, target, route.hops > 0, read)
            {
                let path = (route.path + &part).replace(&format!("{ARROW}."), "->");
                route.path = path.replace(ARROW, "");
                return Some(route);
            }
            if route.hops == MAX_HOPS || seen.len() > MAX_OBJECTS {
                continue;
            }
            for pointer in self.pointers(&of, MAX_DEPTH).iter() {
                let address = storage.word(pointer.offset, read).unwrap_or(0);
                if address >= 4096 && seen.insert((address, pointer.to.key())) {
                    let further = Route {
                        hops: route.hops + 1,
                        from: route.from,
                        path: route.path.clone() + &pointer.path,
                    };
                    queue.push_back((further, pointer.to.clone(), Storage::Memory(address)));
                }
            }
        }
        None
    }

    /// A pointer may be to an array, whose length `malloc` has put before it.
    fn part_at(
        &self,
        of: &Entry,
        at: u64,
        target: u64,
        is_pointee: bool,
        read: Read,
    ) -> Option<String> {
        let (offset, size) = (target.checked_sub(at)?, self.size(of, MAX_DEPTH)?);
        let allocated = || {
            let header = (is_pointee && at.is_multiple_of(16)).then(|| read(at - 8))??;
            let length = (header & !15).checked_sub(8)?;
            // A block is less than 16 bytes longer than was asked for.
            let is_whole = length < 1 << 24 && length.checked_rem(size)? < 16;
            (is_whole && length >= 24 + size).then_some(length)
        };
        let is_near = offset < size || offset < 1 << 24;
        let index = match is_near.then(allocated)? {
            Some(length) if offset < length => format!("[{}]", offset / size),
            _ if offset < size => String::new(),
            _ => return None,
        };
        let (part, rest) = self.path_within(of, offset % size);
        (rest == 0 && size >= 4).then(|| index + &part)
    }

    fn pointers(&self, within: &Entry, depth: usize) -> Rc<[Pointer]> {
        if let Some(known) = self.pointers.borrow().get(&within.key()) {
            return known.clone();
        }
        let mut found = Vec::new();
        let outer = self.unaliased(within);
        let mut include = |start: u64, path: &str, inner: &Entry| {
            let nested = (depth > 0).then(|| self.pointers(inner, depth - 1));
            found.extend(nested.iter().flat_map(|it| it.iter()).map(|it| Pointer {
                offset: start.wrapping_add(it.offset),
                path: format!("{path}{}", it.path),
                to: it.to.clone(),
            }));
        };
        if outer.data.tag() == dw::DW_TAG_array_type {
            let length = self.size(&outer, MAX_DEPTH).unwrap_or(0);
            if let Some(element) = self.type_of(&outer)
                && let Some(size @ 8..) = self.size(&element, MAX_DEPTH)
            {
                for index in 0..(length / size).min(MAX_POINTERS as u64) {
                    include(index * size, &format!("[{index}]"), &element);
                }
            }
        } else if is_pointer(&outer) {
            // Rust names its pointer types, and has no arrow.
            let is_c = outer.data.tag() == dw::DW_TAG_pointer_type && self.name(&outer).is_none();
            found.extend(self.type_of(&outer).map(|to| Pointer {
                offset: 0,
                path: String::from_iter(is_c.then_some(ARROW)),
                to,
            }));
        } else if !self.name(&outer).is_some_and(|it| is_guard(&it)) {
            for member in self.members(&outer).iter() {
                include(member.start, &member.path, &member.of);
            }
            // A vector keeps the type of its elements apart from its pointer.
            if self.name(&outer).is_some_and(|it| it.starts_with("Vec<")) {
                let is_parameter = |it: &Entry| it.data.tag() == dw::DW_TAG_template_type_parameter;
                let parameter = self.children(&outer).into_iter().find(is_parameter);
                if let Some(element) = parameter.and_then(|it| self.type_of(&it)) {
                    found.iter_mut().for_each(|it| it.to = element.clone());
                }
            }
        }
        found.truncate(MAX_POINTERS);
        let found: Rc<[Pointer]> = found.into();
        (self.pointers.borrow_mut()).insert(within.key(), found.clone());
        found
    }
}

/// A guard points to a lock, but its name is not the lock's.
fn is_guard(type_name: &str) -> bool {
    let template = type_name.split_once('<').map_or("", |it| it.0);
    (["Guard", "_guard", "_lock"].iter()).any(|it| template.ends_with(it))
}
