//! The CPU time and memory of the server's processes, from Linux's `/proc`.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};

/// `USER_HZ` is 100 on every architecture that Rust runs Linux on.
const TICK: Duration = Duration::from_millis(10);

/// Watches some processes and their descendants. With none to watch, it has no readings.
pub(super) struct ResourceMonitor<'a>(&'a [u32]);

struct Process {
    id: u32,
    parent: u32,
    /// The CPU time of the process and of its children that have exited.
    ticks: u32,
}

impl<'a> ResourceMonitor<'a> {
    pub(super) fn new(roots: &'a [u32]) -> Result<Self> {
        for &id in roots {
            ensure!(
                proportional_size(id).is_some(),
                "--pid {id}: cannot read /proc/{id}; it takes Linux, a running process, and the right to inspect it"
            );
        }
        Ok(Self(roots))
    }

    pub(super) fn cpu(&self) -> Option<Duration> {
        Some(
            self.process_tree()?
                .map(|process| TICK * process.ticks)
                .sum(),
        )
    }

    /// In bytes.
    pub(super) fn memory(&self) -> Option<u64> {
        let sizes = self
            .process_tree()?
            .filter_map(|one| proportional_size(one.id));
        Some(sizes.sum())
    }

    fn process_tree(&self) -> Option<impl Iterator<Item = Process>> {
        self.0.first()?;
        let entries = fs::read_dir("/proc").ok()?.flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let (mut process_tree, mut others): (Vec<_>, Vec<_>) = ids
            .filter_map(Process::read)
            .partition(|process| self.0.contains(&process.id));
        let mut next = 0;
        while let Some(&Process { id, .. }) = process_tree.get(next) {
            process_tree.extend(others.extract_if(.., |other| other.parent == id));
            next += 1;
        }
        Some(process_tree.into_iter())
    }
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        // The name comes second, in brackets, and may hold any byte. proc_pid_stat(5) has the rest.
        let rest = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let field = |number: usize| rest.split_whitespace().nth(number - 3)?.parse::<u32>().ok();
        Some(Self {
            id,
            parent: field(4)?,
            ticks: (14..=17).map(field).sum::<Option<_>>()?,
        })
    }
}

/// Unlike the resident size, this counts Postgres's shared buffers once.
fn proportional_size(id: u32) -> Option<u64> {
    let summary = fs::read_to_string(format!("/proc/{id}/smaps_rollup")).ok()?;
    let size = summary.lines().find_map(|line| line.strip_prefix("Pss:"))?;
    Some(size.trim_end_matches("kB").trim().parse::<u64>().ok()? * 1024)
}
