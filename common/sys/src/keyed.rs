//! A generational slab: a key goes stale when its value is removed, so a late completion cannot reach the slot's next
//! value.

use slab::Slab;

const INDEX_BITS: u32 = 22;
const SERIAL_BITS: u32 = 26;

/// Names one value of a [`Table`]. It fits in 48 bits, so the rest of a word is free for a tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

impl Key {
    const fn index(self) -> usize {
        (self.0 % (1 << INDEX_BITS)) as usize
    }
}

/// Values under keys that are not soon used again. It holds fewer than 2^22 at once.
pub struct Table<T> {
    entries: Slab<(Key, T)>,
    serial: u64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Table<T> {
    /// An empty table, which has allocated nothing.
    pub const fn new() -> Self {
        Self { entries: Slab::new(), serial: 0 }
    }

    /// What the next `insert` will return.
    pub fn next_key(&self) -> Key {
        Key(self.serial << INDEX_BITS | self.entries.vacant_key() as u64)
    }

    /// Adds `value` under a fresh key.
    pub fn insert(&mut self, value: T) -> Key {
        let key = self.next_key();
        self.serial = (self.serial + 1) % (1 << SERIAL_BITS);
        self.entries.insert((key, value));
        key
    }

    /// The value of `key`, unless it has been removed.
    pub fn get(&self, key: Key) -> Option<&T> {
        self.entries.get(key.index()).filter(|entry| entry.0 == key).map(|entry| &entry.1)
    }

    /// As [`Self::get`], for changing the value.
    pub fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        self.entries.get_mut(key.index()).filter(|entry| entry.0 == key).map(|entry| &mut entry.1)
    }

    /// Takes out the value of `key`. None if the key is stale.
    pub fn remove(&mut self, key: Key) -> Option<T> {
        self.get(key)?;
        self.entries.try_remove(key.index()).map(|entry| entry.1)
    }

    /// Every key with its value, in the order of their slots.
    pub fn iter(&self) -> impl Iterator<Item = (Key, &T)> {
        self.entries.iter().map(|(_, (key, value))| (*key, value))
    }

    /// As [`Self::iter`], for changing the values.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Key, &mut T)> {
        self.entries.iter_mut().map(|(_, (key, value))| (*key, value))
    }

    /// The number of values.
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// The key of the first value that `wanted` accepts.
    pub fn find(&self, wanted: impl Fn(&T) -> bool) -> Option<Key> {
        self.iter().find(|(_, value)| wanted(value)).map(|(key, _)| key)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_key_does_not_reach_its_successor() {
        let mut table = super::Table::new();
        let old = table.insert("old");
        assert_eq!(table.remove(old), Some("old"));
        let new = table.insert("new");
        assert_eq!((table.remove(old), table.get(new)), (None, Some(&"new")));
    }
}
