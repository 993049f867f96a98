//! Plays the scripts in `transcripts/`, on four replicas 50 ms apart, and compares what happens.
//!
//! A line that starts with `>` is a command, and the indented lines below it are its output.
//! `REWRITE=1 cargo test --release --test transcripts` writes that output anew.

use std::{fs, time::Duration};

use strum::VariantArray;
use suprabft_chain::{Choice, Protocol, Step};
use suprabft_consensus::{EnteredOn, Event};
use suprabft_sim::{Action, Behaviour, Entry, Forgery, Setup, Stop, World};

fn numbers<T: std::str::FromStr<Err: std::fmt::Debug>>(list: &str) -> Vec<T> {
    list.split(',').map(|number| number.parse().unwrap()).collect()
}

fn cluster(protocol: Protocol, words: &[&str]) -> World {
    let mut setup = Setup {
        protocol,
        weights: vec![1; 4],
        delay: Duration::from_millis(50),
        ..Setup::default()
    };
    match words {
        [] => {}
        ["weights", weights] => setup.weights = numbers(weights),
        ["traitor", node, name] => {
            let behaviour = *Behaviour::VARIANTS
                .iter()
                .find(|behaviour| format!("{behaviour:?}") == *name)
                .unwrap();
            setup.traitors.push((node.parse().unwrap(), vec![behaviour]));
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
        ["lose-disk-silently", _] => Action::Stop(node(), Stop::SilentDiskLoss),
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

/// Blocks are numbered as the traitor has come to know them, from 0.
fn forgery(words: &[&str], world: &World, node: usize) -> Forgery {
    let block = |number: &str| world.known_blocks(node)[number.parse::<usize>().unwrap()].digest();
    let step = |number: &str| Step(number.parse().unwrap());
    Forgery::Vote(match *words {
        ["proposal", "of", number] => Choice::Proposal(block(number)),
        ["precommit", "of", number] => Choice::Precommit(block(number)),
        ["back", "of", number] => Choice::Back(block(number)),
        ["keep", "of", number, "in", at] => Choice::Keep(step(at), block(number)),
        ["pre-vote", "change", "in", at] => Choice::PreVoteChange(step(at)),
        ["main-vote", "change", "in", at] => Choice::MainVoteChange(step(at)),
        ["abstain", "in", at] => Choice::Abstain(step(at)),
        ["end", "of", "step", at] => return Forgery::NextStep(step(at)),
        _ => panic!("unknown forgery {words:?}"),
    })
}

fn is_shown(entry: &Entry, votes: bool) -> bool {
    match entry {
        Entry::Action(_) | Entry::Event(_, Event::Saw(_) | Event::Reproposed) => false,
        Entry::Event(
            _,
            Event::Prepared(..)
            | Event::Certified(..)
            | Event::Signed(..)
            | Event::Decided(..)
            | Event::Entered(_, EnteredOn::Qc | EnteredOn::Commit),
        ) => votes,
        Entry::Event(..) | Entry::Snapshot(..) => true,
    }
}

/// The error says what went wrong in the cluster.
fn play(protocol: Protocol, script: &str) -> Result<String, String> {
    let (mut world, mut output) = (cluster(protocol, &[]), String::new());
    // What its own replica does reaches nobody.
    let mut puppet = None;
    for line in script.lines().filter(|line| !line.starts_with(' ')) {
        output += &format!("{line}\n");
        let Some(command) = line.strip_prefix("> ") else { continue };
        match &command.split(' ').collect::<Vec<_>>()[..] {
            ["cluster", rest @ ..] => {
                world = cluster(protocol, rest);
                puppet =
                    if let ["traitor", node, "Puppet"] = rest { node.parse().ok() } else { None };
            }
            [how @ ("run" | "run-with-votes" | "skip"), milliseconds] => {
                world.run_for(Duration::from_millis(milliseconds.parse().unwrap()));
                let is_puppets =
                    |entry: &Entry| matches!(entry, Entry::Event(node, _) if Some(*node) == puppet);
                let lines = world.trace.take_lines(|entry| {
                    !is_puppets(entry) && *how != "skip" && is_shown(entry, *how != "run")
                });
                output.extend(lines.iter().map(|line| format!("{line}\n")));
            }
            ["forge", node, what @ .., "to", peers] => {
                let node = node.parse().unwrap();
                world.apply(Action::Forge(node, forgery(what, &world, node), numbers(peers)));
            }
            ["expect", "a", "commit", "at", nodes] => {
                if numbers(nodes).into_iter().any(|node| world.height(node) == 0) {
                    return Err(format!("it stalls\n{output}"));
                }
            }
            ["expect", "no", "vote", "in", "step", step] => {
                let this_cluster = output.rsplit("> cluster").next().unwrap();
                if this_cluster.matches(&format!(" in step {step}")).count() > 1 {
                    return Err(format!("the round goes on to step {step}\n{output}"));
                }
            }
            words => world.apply(action(words)),
        }
        if let Some(violation) = world.violation() {
            return Err(violation.to_owned());
        }
    }
    Ok(output)
}

#[test]
fn every_transcript_of_moonshot_plays_as_written() {
    play_all(Protocol::Moonshot);
}

#[test]
fn every_transcript_of_pactus_plays_as_written() {
    play_all(Protocol::Pactus);
}

fn play_all(protocol: Protocol) {
    let folder = fs::read_dir(format!("tests/transcripts/{protocol}")).unwrap();
    let mut files: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    files.sort();
    assert!(!files.is_empty());
    // What goes wrong in any of them says more than a difference in an earlier one.
    let mut plays = Vec::new();
    for path in files {
        let written = fs::read_to_string(&path).unwrap();
        let played = play(protocol, &written);
        let played = played.unwrap_or_else(|wrong| panic!("{}: {wrong}", path.display()));
        assert!(played.contains("COMMIT"), "{}: nothing commits", path.display());
        plays.push((path, written, played));
    }
    for (path, written, played) in plays {
        if std::env::var_os("REWRITE").is_some() {
            fs::write(&path, &played).unwrap();
        } else {
            assert!(played == written, "{}: it plays otherwise:\n{played}", path.display());
        }
    }
}
