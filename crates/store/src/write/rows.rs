use std::collections::HashMap;
use std::hash::Hash;

/// Rows of one table, each with whether it has changed.
pub(super) struct Rows<K, V>(HashMap<K, (V, bool)>);

impl<K: Eq + Hash, V: Copy> Rows<K, V> {
    pub(super) fn new(rows: impl IntoIterator<Item = (K, V)>) -> Self {
        Self(
            rows.into_iter()
                .map(|(key, row)| (key, (row, false)))
                .collect(),
        )
    }

    pub(super) fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|&(row, _)| row)
    }

    pub(super) fn put(&mut self, key: K, row: V) {
        self.0.insert(key, (row, true));
    }

    pub(super) fn update(&mut self, key: &K, change: impl FnOnce(&mut V)) {
        if let Some((row, changed)) = self.0.get_mut(key) {
            change(row);
            *changed = true;
        }
    }

    pub(super) fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }

    pub(super) fn into_changed(self) -> Vec<(K, V)> {
        let changed = self.0.into_iter().filter(|(_, (_, changed))| *changed);
        changed.map(|(key, (row, _))| (key, row)).collect()
    }
}

impl<K: Eq + Hash> Rows<K, bool> {
    /// For a table in which a row is either there or not.
    pub(super) fn into_added_and_removed(self) -> (Vec<K>, Vec<K>) {
        let (mut added, mut removed) = (Vec::new(), Vec::new());
        for (key, is_there) in self.into_changed() {
            if is_there { &mut added } else { &mut removed }.push(key);
        }
        (added, removed)
    }
}
