//! What one unit may hold. Each write of a block carries its machine and a number that is never used again.

use std::collections::BTreeSet;

pub const BLOCK: usize = 4096;
pub const BLOCKS: usize = 16;
pub const UNIT: usize = BLOCKS * BLOCK;

/// 0 is a block that was never written, which holds zeros.
pub type Version = u32;

/// For each block, the versions that it may have.
pub type Possible = [BTreeSet<Version>; BLOCKS];

#[derive(Debug)]
pub struct Model {
    machine: u8,
    last_version: Version,
    /// What the running client must read. There are several only after a write that was not acknowledged.
    visible: Possible,
    /// What a new boot may find: the last flushed version, and those written since.
    stored: Possible,
    /// What a restored backup holds. Only a new boot may find that.
    restored: Option<Possible>,
    /// Counts the restores, so that a flush can tell whether one came while it ran.
    pub restores: u64,
}

pub fn blank() -> Possible {
    std::array::from_fn(|_| [0].into())
}

fn add_to(possible: &mut Possible, more: &Possible) {
    for (versions, more) in possible.iter_mut().zip(more) {
        versions.extend(more);
    }
}

impl Model {
    pub fn new(machine: u8) -> Self {
        Self {
            machine,
            last_version: 0,
            visible: blank(),
            stored: blank(),
            restored: None,
            restores: 0,
        }
    }

    fn bytes(&self, block: usize, version: Version) -> Vec<u8> {
        let mark: Vec<u8> =
            [&[self.machine, block as u8, 0, 0][..], &version.to_be_bytes()].concat();
        if version == 0 { vec![0; BLOCK] } else { mark.repeat(BLOCK / mark.len()) }
    }

    /// The data of a write that is about to be sent.
    pub fn begin_write(&mut self, block: usize) -> Vec<u8> {
        self.last_version += 1;
        self.visible[block].insert(self.last_version);
        self.stored[block].insert(self.last_version);
        self.bytes(block, self.last_version)
    }

    pub fn write_succeeded(&mut self, block: usize) {
        self.visible[block] = [self.last_version].into();
    }

    /// `restores` is the count from before the flush was sent.
    pub fn flush_succeeded(&mut self, restores: u64) {
        self.stored.clone_from(&self.visible);
        if restores == self.restores {
            self.restored = None;
        }
    }

    pub fn boot(&mut self) {
        self.stored = self.possible();
        self.visible.clone_from(&self.stored);
        self.restored = None;
    }

    #[track_caller]
    pub fn check_read(&mut self, block: usize, found: &[u8]) {
        let version = Version::from_be_bytes(found[4..8].try_into().unwrap());
        let machine: u8 = self.machine;
        assert!(
            found == self.bytes(block, version),
            "machine {machine} read, in block {block}, what machine {} wrote to block {}",
            found[0],
            found[1]
        );
        let expected: &BTreeSet<Version> = &self.visible[block];
        assert!(
            expected.contains(&version),
            "machine {machine} read version {version} of block {block}, and not one of {expected:?}"
        );
        self.visible[block] = [version].into();
    }

    /// What the server may hold at this moment.
    pub fn possible(&self) -> Possible {
        let mut possible: Possible = self.stored.clone();
        for restored in self.restored.iter() {
            add_to(&mut possible, restored);
        }
        possible
    }

    pub fn restore(&mut self, backup: &Possible) {
        add_to(self.restored.get_or_insert_default(), backup);
        self.restores += 1;
    }

    /// For a command that names the unit of a machine that is off.
    pub fn replace(&mut self, contents: Possible) {
        self.stored = contents;
        self.restored = None;
    }
}
