//! Plays the scripts in `transcripts/`, on four replicas 50 ms apart, and compares what happens.
//!
//! A line that starts with `>` is a command, and the indented lines below it are its output.
//! `REWRITE=1 cargo test --release --test transcripts` writes that output anew.

use std::{fs, time::Duration};

use strum::VariantArray;
use suprabft_consensus::{EnteredOn, Event};
use suprabft_sim::{Action, Entry, Setup, Stop, Vice, World};

fn numbers<T: std::str::FromStr<Err: std::fmt::Debug>>(list: &str) -> Vec<T> {
    list.split(',').map(|number| number.parse().unwrap()).collect()
}

fn cluster(words: &[&str]) -> World {
    let mut setup =
        Setup { weights: vec![1; 4], delay: Duration::from_millis(50), ..Setup::default() };
    match words {
        [] => {}
        ["weights", weights] => setup.weights = numbers(weights),
        ["traitor", node, name] => {
            let vice = *Vice::VARIANTS.iter().find(|vice| format!("{vice:?}") == *name).unwrap();
            setup.traitors.push((node.parse().unwrap(), vec![vice]));
        }
        _ => panic!("unknown cluster {words:?}"),
    }
    let nodes = setup.weights.len();
    let mut world = World::new(setup);
    world.trace.enable();
    for node in 0..nodes {
        world.apply(Action::Start(node));
    }
    world.run_for(Duration::from_millis(100));
    world
}

fn action(words: &[&str]) -> Action {
    let node = || words[1].parse().unwrap();
    match words {
        ["submit", _, text] => Action::Submit(node(), text.to_string().into()),
        ["crash", _] => Action::Stop(node(), Stop::Crash),
        ["power-cut", _] => Action::Stop(node(), Stop::PowerCut),
        ["lose-disk", _] => Action::Stop(node(), Stop::DiskLoss),
        ["start", _] => Action::Start(node()),
        ["skew", _, milliseconds] => Action::Skew(node(), milliseconds.parse().unwrap()),
        ["change", _, weights] => Action::Change(node(), numbers(weights)),
        ["retain", _, blocks] => Action::Retain(node(), blocks.parse().unwrap()),
        ["partition", groups] => Action::Partition(groups.split('/').map(numbers).collect()),
        ["cut", from, to] => Action::Cut { from: numbers(from), to: numbers(to) },
        ["heal"] => Action::Heal { reconnect: true },
        _ => panic!("unknown command {words:?}"),
    }
}

fn is_shown(entry: &Entry, votes: bool) -> bool {
    match entry {
        Entry::Action(_) | Entry::Event(_, Event::Saw(_) | Event::Reproposed) => false,
        Entry::Event(
            _,
            Event::Prepared(..) | Event::Certified(..) | Event::Entered(_, EnteredOn::Qc),
        ) => votes,
        Entry::Event(..) | Entry::Snapshot(..) => true,
    }
}

fn play(script: &str) -> String {
    let (mut world, mut output) = (cluster(&[]), String::new());
    for line in script.lines().filter(|line| !line.starts_with(' ')) {
        output += &format!("{line}\n");
        let Some(command) = line.strip_prefix("> ") else { continue };
        match &command.split(' ').collect::<Vec<_>>()[..] {
            ["cluster", rest @ ..] => world = cluster(rest),
            [how @ ("run" | "run-with-votes" | "skip"), milliseconds] => {
                world.run_for(Duration::from_millis(milliseconds.parse().unwrap()));
                let lines = world
                    .trace
                    .take_lines(|entry| *how != "skip" && is_shown(entry, *how != "run"));
                output.extend(lines.iter().map(|line| format!("{line}\n")));
            }
            words => world.apply(action(words)),
        }
        assert_eq!(world.violation(), None);
    }
    output
}

#[test]
fn every_transcript_plays_as_written() {
    let files: Vec<_> =
        fs::read_dir("tests/transcripts").unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(files.len() >= 12);
    for path in files {
        let written = fs::read_to_string(&path).unwrap();
        let played = play(&written);
        assert!(played.contains("COMMIT"), "nothing commits in {}", path.display());
        if std::env::var_os("REWRITE").is_some() {
            fs::write(&path, &played).unwrap();
        } else {
            assert!(played == written, "{} now plays as:\n{played}", path.display());
        }
    }
}
