//! A run as one self-contained HTML page.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Fault, History, Run, Verdict};
use crate::chart::{Chart, Line};

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:1000px;margin:1.5rem auto;\
    color:#1b1f24;background:#fff}svg{display:block;width:100%;height:auto}h1{font-size:1.4rem}\
    h2{font-size:1.1rem}\
    table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:.15rem .8rem .15rem 0}\
    .ok{color:#14743a}.failed{color:#b3261e}";

const CHART_HEIGHT: u32 = 220;
/// Commits are counted in intervals of about this length, unless that gives too many.
const INTERVAL_SECONDS: f64 = 0.5;
const MAX_INTERVALS: usize = 400;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub fn report(run: &Run, seed: u64) -> Result<String> {
    let Run { history, verdict, .. } = run;
    let Verdict { faults, acknowledged, lost, duplicated, forks, .. } = verdict;
    let (class, word) = if verdict.ok { ("ok", "no violation") } else { ("failed", "FAILED") };
    let replicas = history.chains.len();
    let violations: String =
        verdict.violations.iter().map(|text| format!("<li>{}</li>", escape(text))).collect();
    let charts = charts(history)?;
    let rows: String =
        (1..).zip(&history.faults).map(|(number, fault)| row(number, fault)).collect();
    let gray_failures = gray_failures(history);
    Ok(format!(
        "<!doctype html><html lang=en><meta charset=utf-8>\
         <title>suprabft chaos, seed {seed}</title><style>{STYLE}</style>\
         <h1>Chaos with seed {seed}: <span class={class}>{word}</span></h1>\
         <p>{faults} faults on {replicas} replicas; {acknowledged} transactions acknowledged, \
         {lost} lost, {duplicated} duplicated; {forks} forks. \
         Faults are shaded, and numbered as in the table.</p>\
         <ul class=failed>{violations}</ul>{charts}\
         <table><tr><th>#<th>At<th>Fault<th>Held<th>Heal to commit<th>At every replica\
         {rows}</table>{gray_failures}</html>\n"
    ))
}

fn row(number: usize, fault: &Fault) -> String {
    format!(
        "<tr><td>{number}<td>{:.1} s<td>{}<td>{:.1} s<td>{} ms<td>{} ms",
        fault.began.as_secs_f64(),
        escape(&fault.description),
        (fault.healed - fault.began).as_secs_f64(),
        fault.recovery.as_millis(),
        fault.caught_up.as_millis(),
    )
}

/// Empty if no replica was degraded.
fn gray_failures(history: &History) -> String {
    let mut rows = String::new();
    for (number, fault) in (1..).zip(&history.faults) {
        let Some(comparison) = fault.comparison else { continue };
        rows += &format!(
            "<tr><td>{number}<td>{}<td>{} ms<td>{} ms<td>{:.2}<td>{:.2}<td>{}",
            escape(&fault.description),
            comparison.stopped.median_latency.as_millis(),
            comparison.degraded.median_latency.as_millis(),
            comparison.latency_ratio(),
            comparison.throughput_ratio(),
            comparison.named_by,
        );
    }
    if rows.is_empty() {
        return rows;
    }
    format!(
        "<h2>Latency while a replica was degraded</h2>\
         <p>The median for clients of the other replicas, first with that one stopped.</p>\
         <table><tr><th>#<th>Fault<th>Stopped<th>Degraded<th>Latency ratio<th>Throughput ratio\
         <th>Called slow by{rows}</table>"
    )
}

fn charts(history: &History) -> Result<String> {
    let intervals = Intervals::of(history);
    let throughput = vec![intervals.line("", |ms| Some(ms.len() as f64 / intervals.seconds))];
    let latency = vec![
        intervals.line("median", |ms| ms.get(ms.len() / 2).copied()),
        intervals.line("worst", |ms| ms.last().copied()),
    ];
    let mut shaded = Vec::new();
    for (number, fault) in (1..).zip(&history.faults) {
        shaded.push((fault.began.as_secs_f64()..fault.healed.as_secs_f64(), format!("{number}")));
    }
    let mut svg = String::new();
    for (y, lines) in
        [("height", heights(history)), ("commits a second", throughput), ("latency, ms", latency)]
    {
        let chart = Chart { x: "seconds", y, height: CHART_HEIGHT, lines, shaded: shaded.clone() };
        svg += &chart.to_svg()?;
    }
    Ok(svg)
}

fn heights(history: &History) -> Vec<Line> {
    let mut lines = BTreeMap::<_, Vec<_>>::new();
    for sample in &history.samples {
        let point = (sample.at.as_secs_f64(), sample.height as f64);
        lines.entry(format!("node {}", sample.node)).or_default().push(point);
    }
    lines.into_iter().collect()
}

/// The run, cut into equal intervals.
struct Intervals {
    seconds: f64,
    /// For each, the latencies of what was acknowledged in it, sorted.
    latencies_ms: Vec<Vec<f64>>,
}

impl Intervals {
    fn of(history: &History) -> Self {
        let end = history.samples.last().map_or(1.0, |sample| sample.at.as_secs_f64());
        let count = ((end / INTERVAL_SECONDS) as usize).clamp(1, MAX_INTERVALS);
        let seconds = end / count as f64;
        let mut latencies_ms = vec![Vec::new(); count];
        for done in history.submissions.iter().filter(|submission| submission.is_committed()) {
            let interval = ((done.ended.as_secs_f64() / seconds) as usize).min(count - 1);
            latencies_ms[interval].push((done.ended - done.began).as_secs_f64() * 1e3);
        }
        for latencies in &mut latencies_ms {
            latencies.sort_by(f64::total_cmp);
        }
        Self { seconds, latencies_ms }
    }

    /// It has a point at the end of each interval for which there is a value.
    fn line(&self, name: &str, value: impl Fn(&[f64]) -> Option<f64>) -> Line {
        let mut points = Vec::new();
        for (number, latencies) in (1..).zip(&self.latencies_ms) {
            if let Some(value) = value(latencies) {
                points.push((f64::from(number) * self.seconds, value));
            }
        }
        (name.to_owned(), points)
    }
}
