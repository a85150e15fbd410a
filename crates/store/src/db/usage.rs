/// How much a database holds, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// Its rows and their indexes.
    pub(crate) used: u64,
    /// The free pages in SQLite's file.
    pub(crate) unused: u64,
    /// The free space on SQLite's disk.
    pub(crate) available: Option<u64>,
}
