use std::hash::Hash;

use foldhash::HashMap;

/// Rows of one table with their original values, so that only changed rows are written.
pub(crate) struct TrackedRows<K, V>(HashMap<K, TrackedRow<V>>);

struct TrackedRow<V> {
    stored: Option<V>,
    current: V,
}

impl<K: Eq + Hash, V: Copy + PartialEq> TrackedRows<K, V> {
    pub(crate) fn new(rows: impl IntoIterator<Item = (K, V)>) -> Self {
        let unchanged = |(key, current)| {
            (
                key,
                TrackedRow {
                    stored: Some(current),
                    current,
                },
            )
        };
        Self(rows.into_iter().map(unchanged).collect())
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|row| row.current)
    }

    /// The row as it was read, unless it is new.
    pub(crate) fn stored(&self, key: &K) -> Option<V> {
        self.0.get(key)?.stored
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, V)> {
        self.0.iter().map(|(key, row)| (key, row.current))
    }

    pub(crate) fn put(&mut self, key: K, current: V) {
        let new = TrackedRow {
            stored: None,
            current,
        };
        self.0.entry(key).or_insert(new).current = current;
    }

    pub(crate) fn update(&mut self, key: &K, change: impl FnOnce(&mut V)) {
        if let Some(row) = self.0.get_mut(key) {
            change(&mut row.current);
        }
    }

    pub(crate) fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }

    /// The rows that need a write. Changes that cancel out, such as a push and its ack, need none.
    pub(crate) fn into_changed(self) -> Vec<(K, V)> {
        let changed = self
            .0
            .into_iter()
            .filter(|(_, row)| row.stored != Some(row.current));
        changed.map(|(key, row)| (key, row.current)).collect()
    }
}

impl<K: Eq + Hash> TrackedRows<K, bool> {
    /// For a set-like table, where the value says whether the row exists.
    pub(crate) fn into_added_and_removed(self) -> (Vec<K>, Vec<K>) {
        let (mut added, mut removed) = (Vec::new(), Vec::new());
        for (key, is_there) in self.into_changed() {
            if is_there { &mut added } else { &mut removed }.push(key);
        }
        (added, removed)
    }
}
