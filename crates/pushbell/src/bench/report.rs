//! The result of a run. Its fields are the JSON that `--json` prints.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::Args;
use super::tracker::{Counts, MessageTracker};

#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    pub(super) setup: Setup,
    pub(super) sent: u64,
    pub(super) accepted: u64,
    pub(super) delivered: u64,
    pub(super) lost: u64,
    pub(super) repeated: u64,
    pub(super) garbled: u64,
    pub(super) failures: BTreeMap<String, u64>,
    pub(super) disconnections: u64,
    #[serde(flatten)]
    pub(super) throughput: Throughput,
    pub(super) answer_ms: Option<Percentiles>,
    pub(super) delivery_ms: Option<Percentiles>,
    pub(super) cpu_us_per_message: Option<f64>,
    pub(super) memory: Option<Memory>,
    pub(super) reconnection: Option<Reconnection>,
}

#[derive(Serialize)]
pub(super) struct Setup {
    devices: u32,
    senders: u32,
    size: u32,
    subscribing_seconds: f64,
}

#[derive(Serialize)]
pub(super) struct Throughput {
    accepted_per_second: f64,
    delivered_per_second: f64,
}

#[derive(Serialize)]
pub(super) struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

#[derive(Serialize)]
pub(super) struct Memory {
    bytes_at_start: u64,
    bytes_per_idle_device: i64,
    bytes_per_device_afterwards: i64,
}

/// How the devices fared when they all came back at once.
#[derive(Serialize)]
pub(super) struct Reconnection {
    served: usize,
    seconds: f64,
}

impl Report {
    pub(super) fn new(
        setup: Setup,
        counts: Counts,
        throughput: Throughput,
        cpu: Option<Duration>,
    ) -> Self {
        let per_message = |cpu: Duration| rounded(cpu.as_micros() as f64 / counts.delivered as f64);
        Self {
            setup,
            sent: counts.sent,
            accepted: counts.accepted,
            delivered: counts.delivered,
            lost: counts.awaited,
            repeated: counts.repeated,
            garbled: counts.garbled,
            disconnections: counts.disconnections,
            throughput,
            answer_ms: Percentiles::of(&counts.response_latency),
            delivery_ms: Percentiles::of(&counts.delivery_latency),
            cpu_us_per_message: cpu.filter(|_| counts.delivered > 0).map(per_message),
            failures: counts.failures,
            memory: None,
            reconnection: None,
        }
    }

    /// Fails on lost or garbled messages, or if none was accepted. A server may refuse and repeat messages,
    /// so those are only reported.
    pub(super) fn check(&self) -> Result<()> {
        let Self { lost, garbled, .. } = *self;
        ensure!(self.accepted > 0, "the server accepted no message");
        ensure!(
            garbled == 0,
            "{garbled} messages were not as sent, or reached the wrong device"
        );
        ensure!(lost == 0, "{lost} accepted messages did not arrive");
        Ok(())
    }
}

impl Setup {
    pub(super) fn new(args: &Args, subscribing: Duration) -> Self {
        Self {
            devices: args.devices,
            senders: args.senders,
            size: args.size,
            subscribing_seconds: rounded(subscribing.as_secs_f64()),
        }
    }
}

impl Throughput {
    /// The rates of the messages counted so far.
    pub(super) fn new(tracker: &MessageTracker, sending: Duration, delivering: Duration) -> Self {
        let rate = |count: u64, time: Duration| match count {
            0 => 0.0,
            _ => rounded(count as f64 / time.as_secs_f64()),
        };
        tracker.with_counts(|counts| Self {
            accepted_per_second: rate(counts.accepted, sending),
            delivered_per_second: rate(counts.delivered, delivering),
        })
    }
}

impl Percentiles {
    fn of(micros: &Histogram<u64>) -> Option<Self> {
        let at = |quantile| micros.value_at_quantile(quantile) as f64 / 1000.0;
        (!micros.is_empty()).then(|| Self {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        })
    }
}

impl Memory {
    /// From readings at the start, with the devices idle, and after the messages.
    pub(super) fn new([start, idle, end]: [Option<u64>; 3], devices: u32) -> Option<Self> {
        let start = start?;
        let share = |now: u64| (now.cast_signed() - start.cast_signed()) / i64::from(devices);
        Some(Self {
            bytes_at_start: start,
            bytes_per_idle_device: share(idle?),
            bytes_per_device_afterwards: share(end?),
        })
    }
}

impl Reconnection {
    pub(super) fn new(reconnect_times: impl Iterator<Item = Instant>, start: Instant) -> Self {
        let waits: Vec<_> = reconnect_times.map(|at| at - start).collect();
        Self {
            served: waits.len(),
            seconds: rounded(waits.into_iter().max().unwrap_or_default().as_secs_f64()),
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Setup {
            devices,
            senders,
            size,
            ..
        } = self.setup;
        writeln!(
            f,
            "{devices} devices, {senders} senders, {size} bytes a message\n"
        )?;
        let mut count = |name: &str, count: u64, remark: &str| {
            writeln!(
                f,
                "{}",
                format!("{name:<14}{count:>10}   {remark}").trim_end()
            )
        };
        let rate = |rate: f64| format!("{rate:.0} a second");
        count("sent", self.sent, "")?;
        count(
            "accepted",
            self.accepted,
            &rate(self.throughput.accepted_per_second),
        )?;
        for (reason, &times) in &self.failures {
            count("failed", times, reason)?;
        }
        count(
            "delivered",
            self.delivered,
            &rate(self.throughput.delivered_per_second),
        )?;
        count("lost", self.lost, "")?;
        count("repeated", self.repeated, "")?;
        count("garbled", self.garbled, "")?;
        count("disconnections", self.disconnections, "")?;

        let heads = ["median", "90%", "99%", "99.9%", "longest"].map(|head| format!("{head:>10}"));
        writeln!(f, "\n{:<14}{}", "milliseconds", heads.concat())?;
        for (name, times) in [
            ("to the answer", &self.answer_ms),
            ("to the device", &self.delivery_ms),
        ] {
            if let Some(at) = times {
                let cells =
                    [at.p50, at.p90, at.p99, at.p999, at.max].map(|ms| format!("{ms:>10.2}"));
                writeln!(f, "{name:<14}{}", cells.concat())?;
            }
        }
        if let Some(Reconnection { served, seconds }) = self.reconnection {
            writeln!(
                f,
                "\n{served} of {devices} devices were back within {seconds:.2} s"
            )?;
        }
        if let Some(cpu) = self.cpu_us_per_message {
            writeln!(f, "\nCPU: {cpu:.0} µs a message")?;
        }
        if let Some(memory) = &self.memory {
            writeln!(
                f,
                "Memory: {:.1} MB, plus {:.1} kB a device when idle and {:.1} kB afterwards",
                memory.bytes_at_start as f64 / 1e6,
                memory.bytes_per_idle_device as f64 / 1e3,
                memory.bytes_per_device_afterwards as f64 / 1e3
            )?;
        }
        Ok(())
    }
}
