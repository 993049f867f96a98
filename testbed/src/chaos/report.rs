//! A run as one self-contained HTML page.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Answer, History, Run};
use crate::chart::Chart;

const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:1000px;margin:1.5rem auto;\
    color:#1b1f24;background:#fff}svg{display:block;width:100%;height:auto}h1{font-size:1.4rem}\
    table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:.15rem .8rem .15rem 0}\
    .ok{color:#14743a}.failed{color:#b3261e}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub fn report(Run { history, verdict: v, .. }: &Run, seed: u64) -> Result<String> {
    let (class, word) = if v.ok { ("ok", "no violation") } else { ("failed", "FAILED") };
    let violations: String =
        v.violations.iter().map(|text| format!("<li>{}</li>", escape(text))).collect();
    let faults = (1..).zip(&history.faults).map(|(number, fault)| {
        let (began, held) = (fault.began.as_secs_f64(), (fault.healed - fault.began).as_secs_f64());
        let (recovery, caught_up) = (fault.recovery.as_millis(), fault.caught_up.as_millis());
        let what = escape(&fault.description);
        format!("<tr><td>{number}<td>{began:.1} s<td>{what}<td>{held:.1} s<td>{recovery} ms<td>{caught_up} ms")
    });
    Ok(format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>suprabft chaos, seed {seed}</title>\
         <style>{STYLE}</style><h1>Chaos with seed {seed}: <span class={class}>{word}</span></h1>\
         <p>{} faults on {} replicas; {} transactions acknowledged, {} lost, {} duplicated; {} forks. \
         Faults are shaded, and numbered as in the table.</p><ul class=failed>{violations}</ul>{}\
         <table><tr><th>#<th>At<th>Fault<th>Held<th>Heal to commit<th>At every replica{}</table></html>\n",
        v.faults,
        history.chains.len(),
        v.acknowledged,
        v.lost,
        v.duplicated,
        v.forks,
        charts(history)?,
        faults.collect::<String>(),
    ))
}

fn charts(history: &History) -> Result<String> {
    let mut heights = BTreeMap::<_, Vec<_>>::new();
    for sample in &history.samples {
        let point = (sample.at.as_secs_f64(), sample.height as f64);
        heights.entry(format!("node {}", sample.node)).or_default().push(point);
    }
    let end = history.samples.last().map_or(1.0, |sample| sample.at.as_secs_f64());
    let buckets = ((end * 2.0) as usize).clamp(1, 400);
    let (width, mut latencies) = (end / buckets as f64, vec![Vec::new(); buckets]);
    for done in history.submissions.iter().filter(|s| matches!(s.answer, Answer::Committed { .. }))
    {
        let bucket = ((done.ended.as_secs_f64() / width) as usize).min(buckets - 1);
        latencies[bucket].push((done.ended - done.began).as_secs_f64() * 1e3);
    }
    latencies.iter_mut().for_each(|bucket| bucket.sort_by(f64::total_cmp));
    let line = |name: &str, value: &dyn Fn(&[f64]) -> Option<f64>| {
        let points = (1..)
            .zip(&latencies)
            .filter_map(|(n, bucket)| Some((f64::from(n) * width, value(bucket)?)));
        (name.to_owned(), points.collect())
    };
    let throughput = vec![line("", &|bucket| Some(bucket.len() as f64 / width))];
    let latency = vec![
        line("median", &|b| b.get(b.len() / 2).copied()),
        line("worst", &|b| b.last().copied()),
    ];
    let shaded = (1..)
        .zip(&history.faults)
        .map(|(n, f)| (f.began.as_secs_f64()..f.healed.as_secs_f64(), format!("{n}")));
    let shaded: Vec<_> = shaded.collect();
    [
        ("height", heights.into_iter().collect()),
        ("commits a second", throughput),
        ("latency, ms", latency),
    ]
    .into_iter()
    .map(|(y, lines)| {
        Chart { x: "seconds", y, height: 220, lines, shaded: shaded.clone() }.to_svg()
    })
    .collect()
}
