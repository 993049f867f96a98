//! Charts of measurements.

use anyhow::Result;

use super::measurement::Measurement;
use crate::chart::{Chart, Line};

/// Latency against throughput, for the rates that were sustained.
pub fn plot(measurements: &[Measurement]) -> Result<String> {
    let mut sustained: Vec<_> = measurements.iter().filter(|m| m.sustained).collect();
    sustained.sort_by_key(|measurement| measurement.rate);
    let line = |name: &str, ms: fn(&Measurement) -> f64| {
        (name.into(), sustained.iter().map(|m| (m.tps, ms(m))).collect())
    };
    let lines = vec![line("median", |m| m.p50_ms), line("99th percentile", |m| m.p99_ms)];
    Chart { x: "transactions a second", y: "latency, ms", height: 380, lines, ..Chart::default() }
        .to_svg()
}

/// Disk, memory, open files and latency over the course of one run, one above the other.
pub fn timeline(measurement: &Measurement) -> Result<String> {
    const HEIGHT: u32 = 200;
    const MOST_POINTS: usize = 600;
    let seconds = measurement.rss_mb_by_second.len();
    // Each point is the highest of the samples that it stands for.
    let peaks = |name: &str, samples: &[u64]| -> Line {
        let step = samples.len().div_ceil(MOST_POINTS).max(1);
        let peaks = samples.chunks(step).map(|some| some.iter().max().copied().unwrap_or(0) as f64);
        (name.into(), (0..).step_by(step).map(f64::from).zip(peaks).collect())
    };
    let parts = |name: &str, ms: &[Option<f64>]| -> Line {
        let middle = |part: usize| (part as f64 + 0.5) * seconds as f64 / ms.len() as f64;
        let points = ms.iter().enumerate().filter_map(|(part, ms)| Some((middle(part), (*ms)?)));
        (name.into(), points.collect())
    };
    let charts = [
        ("disk, MB", vec![peaks("disk", &measurement.disk_mb_by_second)]),
        ("memory, MB", vec![peaks("memory", &measurement.rss_mb_by_second)]),
        ("open files", vec![peaks("files", &measurement.open_files_by_second)]),
        ("median latency, ms", vec![parts("median", &measurement.p50_ms_by_part)]),
    ];
    let height = HEIGHT * charts.len() as u32;
    let mut svg =
        format!(r#"<svg viewBox="0 0 1000 {height}" xmlns="http://www.w3.org/2000/svg">"#);
    for (number, (y, lines)) in (0..).zip(charts) {
        let chart =
            Chart { x: "seconds", y, height: HEIGHT, lines, ..Chart::default() }.to_svg()?;
        svg += &format!(r#"<g transform="translate(0 {})">{chart}</g>"#, number * HEIGHT);
    }
    Ok(svg + "</svg>\n")
}
