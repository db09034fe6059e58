//! Who may use a table: whoever may open the locked file for reading or for writing.

use crate::sys::Result;
use crate::sys::file::{self, Descriptor, LONGEST_PATH};
use crate::sys::memory::{Buffer, PagedVec};
use crate::sys::process::effective_user;
use core::ffi::CStr;
use core::hash::{BuildHasher, BuildHasherDefault};
use std::hash::DefaultHasher;
use std::os::fd::BorrowedFd;

const ACCESS_LIST: &CStr = c"system.posix_acl_access";
const LIST_VERSION: [u8; 4] = 2_u32.to_le_bytes();
const MOST_ENTRIES: usize = 128;

// The tags of list entries, in the order in which the kernel wants them.
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

const READ_WRITE: u32 = 0o6;
const UNCHANGED: u32 = u32::MAX;

#[derive(Clone, Copy, Hash)]
struct Entry {
    tag: u16,
    id: u32,
    admitted: bool,
}

/// The permissions of a locked file.
pub struct Acl {
    owner: u32,
    group: u32,
    group_admitted: bool,
    others_admitted: bool,
    /// The named users and groups of its access list, if it has any.
    named: Option<PagedVec<Entry>>,
}

impl Acl {
    #[inline(never)]
    pub fn of(file: BorrowedFd, status: &libc::stat) -> Result<Self> {
        // With an access list, the mode's group bits are its mask.
        let mask = status.st_mode >> 3 & READ_WRITE;
        let mut acl = Self {
            owner: status.st_uid,
            group: status.st_gid,
            group_admitted: mask != 0,
            others_admitted: status.st_mode & READ_WRITE != 0,
            named: None,
        };
        if !file.has_attribute(ACCESS_LIST) {
            return Ok(acl);
        }
        let mut buffer = Buffer::new(4 + 8 * MOST_ENTRIES)?;
        let list = match file.attribute(ACCESS_LIST, buffer.bytes()) {
            Ok(list) => list.get(4..).unwrap_or_default(),
            Err(error) => {
                // A list too long to copy may shut anybody out.
                if error.code() == libc::ERANGE {
                    (acl.group_admitted, acl.others_admitted) = (false, false);
                }
                &[]
            }
        };
        for &[tag, _, rights, _, id @ ..] in list.as_chunks::<8>().0 {
            let (tag, admitted) = (u16::from(tag), u32::from(rights) & mask != 0);
            if tag == OWNING_GROUP {
                acl.group_admitted = admitted;
            } else if [USER, GROUP].contains(&tag) {
                let id = u32::from_le_bytes(id);
                acl.add(Entry { tag, id, admitted })?;
            }
        }
        Ok(acl)
    }

    fn add(&mut self, entry: Entry) -> Result {
        match &mut self.named {
            Some(named) => named.push(entry),
            none => none
                .insert(PagedVec::with_capacity(MOST_ENTRIES)?)
                .push(entry),
        }
    }

    fn entries(&self) -> &[Entry] {
        self.named.as_deref().unwrap_or_default()
    }

    #[inline(never)]
    pub fn fingerprint(&self) -> u64 {
        let classes = (self.group_admitted, self.others_admitted);
        let all = (self.owner, self.group, classes, self.entries());
        BuildHasherDefault::<DefaultHasher>::new().hash_one(all)
    }

    fn named(&self, tag: u16) -> impl Iterator<Item = Entry> {
        let entries = self.entries().iter().copied();
        entries.filter(move |entry| entry.tag == tag)
    }

    /// Whether a table with this owner and group can have been made by a user of the file. Only a
    /// member can give a file to a group.
    pub fn could_have_made(&self, table: &libc::stat) -> bool {
        if [0, self.owner, effective_user()].contains(&table.st_uid) {
            return true;
        }
        if let Some(user) = self.named(USER).find(|user| user.id == table.st_uid) {
            return user.admitted;
        }
        if table.st_gid == self.group && self.group_admitted {
            return true;
        }
        self.named(GROUP)
            .any(|group| group.admitted && group.id == table.st_gid)
            || self.others_admitted
    }

    /// Without those whom a folder keeps from reaching the file. With a second link, nobody knows
    /// by what other folders it can be reached.
    #[inline(never)]
    fn within_reach_of(&self, locked: BorrowedFd) -> Result<Self> {
        let mut acl = Self {
            named: None,
            ..*self
        };
        for &entry in self.entries() {
            acl.add(entry)?;
        }
        let mut path = Buffer::new(LONGEST_PATH + 1)?;
        let path = path.bytes();
        if locked.status().is_ok_and(|status| status.st_nlink <= 1) {
            let _ = locked.path(&mut path[..LONGEST_PATH]);
        }
        while let Some(slash) = path.iter().rposition(|&byte| byte == b'/') {
            path[slash] = 0;
            if let Ok(folder) = CStr::from_bytes_until_nul(path)
                && let Ok(status) = file::status_of(folder)
                && status.st_mode & libc::S_IXOTH == 0
                && !file::has_attribute(folder, ACCESS_LIST)
            {
                acl.keep_to_users_of(&status)?;
            }
        }
        Ok(acl)
    }

    /// For a folder that others cannot enter. Changes nothing where the result would depend on who
    /// is in which group.
    fn keep_to_users_of(&mut self, folder: &libc::stat) -> Result {
        let group_enters = folder.st_mode & libc::S_IXGRP != 0;
        let admits_everybody = self.others_admitted
            && self.group_admitted
            && self.entries().iter().all(|entry| entry.admitted);
        let is_owners = [0, self.owner].contains(&folder.st_uid);
        if admits_everybody || is_owners && !group_enters {
            self.others_admitted = false;
            self.group_admitted = group_enters && folder.st_gid == self.group;
            self.named = None;
            let user = (!is_owners).then_some((USER, folder.st_uid));
            let group = (group_enters && !self.group_admitted).then_some((GROUP, folder.st_gid));
            for (tag, id) in user.into_iter().chain(group) {
                let admitted = true;
                self.add(Entry { tag, id, admitted })?;
            }
        }
        Ok(())
    }

    /// Opens a table to those who can open the `locked` file. Only its owner and root can.
    #[inline(never)]
    pub fn admit_to(&self, table: BorrowedFd, locked: BorrowedFd) -> Result {
        if table.set_owner(self.owner, self.group).is_err() {
            // Any admitted group that the caller is in will do for `could_have_made`.
            let own = self.group_admitted.then_some(self.group);
            let named = self.named(GROUP).filter(|group| group.admitted);
            let mut groups = own.into_iter().chain(named.map(|group| group.id));
            let _ = groups.any(|id| table.set_owner(UNCHANGED, id).is_ok());
        }
        self.within_reach_of(locked)?.write_permissions(table)
    }

    #[inline(never)]
    fn write_permissions(&self, table: BorrowedFd) -> Result {
        let status = table.status()?;
        let no_group_is_refused =
            self.group_admitted && self.named(GROUP).all(|group| group.admitted);
        let same_group = status.st_gid == self.group;
        // Members of some other group count as others, unless a group of theirs is refused.
        let table_group_admitted = if same_group {
            self.group_admitted
        } else {
            self.others_admitted && no_group_is_refused
        };
        let group_matters = !same_group && (self.group_admitted || self.others_admitted);

        let entry = |tag, id, admitted| Entry { tag, id, admitted };
        let file_owner = (status.st_uid != self.owner).then_some(entry(USER, self.owner, true));
        let file_group = group_matters.then_some(entry(GROUP, self.group, self.group_admitted));
        let has_names = file_owner.is_some() || file_group.is_some() || self.named.is_some();
        let rights = |admitted| if admitted { READ_WRITE } else { 0 };
        let mut list = Buffer::new(4 + 8 * (MOST_ENTRIES + 6))?;
        let list = list.bytes();
        list[..4].copy_from_slice(&LIST_VERSION);
        let mut length = 4;
        let mut put = |Entry { tag, id, admitted }| {
            let packed = u64::from(tag) | u64::from(rights(admitted)) << 16 | u64::from(id) << 32;
            list[length..length + 8].copy_from_slice(&packed.to_le_bytes());
            length += 8;
        };
        put(entry(OWNER, 0, true));
        file_owner.map(&mut put);
        self.named(USER).for_each(&mut put);
        put(entry(OWNING_GROUP, 0, table_group_admitted));
        file_group.map(&mut put);
        self.named(GROUP).for_each(&mut put);
        if has_names {
            put(entry(MASK, 0, true));
        }
        put(entry(OTHERS, 0, self.others_admitted));
        table
            .set_attribute(ACCESS_LIST, &list[..length])
            .or_else(|_| {
                // Without access lists, refusing too many is the lesser evil.
                let no_user_is_refused = self.named(USER).all(|user| user.admitted);
                let no_name_is_refused =
                    no_user_is_refused && self.named(GROUP).all(|group| group.admitted);
                let group = table_group_admitted && no_user_is_refused;
                let others = self.others_admitted
                    && no_name_is_refused
                    && (same_group || self.group_admitted);
                table.set_mode(READ_WRITE << 6 | rights(group) << 3 | rights(others))
            })
    }
}
