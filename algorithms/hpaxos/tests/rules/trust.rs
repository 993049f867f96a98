//! The trust file and its checker.

use std::fmt::Write;

use fastrand::Rng;
use suprabft_hpaxos::{
    Error,
    internal::{Acceptors, LearnerId},
};

use crate::cast::{CAUTIOUS_AND_BOLD, CLASSIC, Cast, acceptors, letter};

#[track_caller]
fn refusal(acceptors: usize, graph: &str) -> Error {
    Cast::try_new(acceptors, graph, false).err().expect("it should be refused")
}

#[track_caller]
fn assert_unsound(acceptors: usize, graph: &str, words: &str) {
    let error = refusal(acceptors, graph);
    assert!(matches!(&error, Error::Unsound(text) if text.contains(words)), "{error:?}");
}

fn with_quorums(formula: &str) -> String {
    format!(
        "teams.t = ['a', 'b', 'c']\nlearners.x.quorums = '{formula}'\n\
         safe = [{{ among = ['x'], sets = 'all of t and d' }}]"
    )
}

#[test]
fn quorums_that_may_share_only_a_liar_are_refused_with_those_quorums() {
    let graph = "learners.x.quorums = '2 of (a, b, c)'
                 safe = [{ among = ['x'], sets = '2 of (a, b, c)' }]";
    let example = "{a, b} is given as safe for x and x, but x could decide one value on its quorum \
                   {a, c} and x another on {b, c}, which share only {c}";
    assert_unsound(3, graph, example);
    assert_unsound(4, &with_quorums("a or b"), "which share nobody");
    assert_unsound(3, "learners.x.quorums = 'a'", "x has no safe set with itself");
}

#[test]
fn a_graph_that_is_not_condensed_is_refused_with_the_set_and_the_learners() {
    let learners =
        "learners = { x.quorums = 'a and b', y.quorums = 'a and b', z.quorums = 'a and b' }";
    let with = |safe: &str| {
        format!("{learners}\nsafe = [{{ among = ['x', 'y', 'z'], sets = 'a and b' }}, {safe}]")
    };
    let chain = "{ among = ['x', 'y'], sets = 'a' }, { among = ['y', 'z'], sets = 'a' }";
    let example = "{a} is safe for x and y, and for y and z, so it must be safe for x and z too";
    assert_unsound(2, &with(chain), example);
    assert_unsound(2, &with("{ between = ['x', 'y'], sets = 'a' }"), "safe for x and x too");

    let overlapping = "{ among = ['x', 'y'], sets = 'a' }, { among = ['y', 'z'], sets = 'b' }";
    let example = "{x, y} is a group when {b} lie, and {y, z} is a group when {a} lie";
    assert_unsound(2, &with(overlapping), example);
}

/// Against the definitions, with every set tried.
#[test]
fn the_checker_agrees_with_the_definitions_on_random_graphs() {
    let mut verdicts = [0; 4];
    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        let mut draw = |text: &mut String, key: &str| {
            let sets = [0; 2].map(|_| {
                Acceptors::from_bits(random.u16(1..8) | random.u16(..8) & random.u16(..8))
            });
            let and = |set: Acceptors| {
                Vec::from_iter(set.members().map(|it| letter(it).to_string())).join(" and ")
            };
            writeln!(text, "{key} = '{} or {}'", and(sets[0]), and(sets[1])).unwrap();
            move |set: Acceptors| sets.iter().any(|it| set.includes(*it))
        };
        let mut text = String::new();
        let quorums = [0, 1, 2].map(|x| match seed % 2 {
            0 => {
                Box::new(draw(&mut text, &format!("learners.l{x}.quorums"))) as Box<dyn Fn(_) -> _>
            }
            _ => {
                writeln!(text, "learners.l{x}.quorums = 'a and b and c'").unwrap();
                Box::new(|set| set == acceptors("abc"))
            }
        });
        let mut tables = Vec::new();
        for among in [&[0, 1][..], &[1, 2], &[0, 1, 2]] {
            writeln!(
                text,
                "[[safe]]\namong = {:?}",
                Vec::from_iter(among.iter().map(|x| format!("l{x}")))
            )
            .unwrap();
            tables.push((among, draw(&mut text, "sets")));
        }
        let is_safe = |a: usize, b: usize, set| {
            tables.iter().any(|(among, has)| among.contains(&a) && among.contains(&b) && has(set))
        };

        let sets = || Acceptors::every(3);
        let pairs = || (0..9).map(|pair| (pair / 3, pair % 3));
        let is_valid = pairs().all(|(a, b)| {
            sets().filter(|set| is_safe(a, b, *set)).all(|safe| {
                let mut of_a = sets().filter(|set| quorums[a](*set));
                of_a.all(|one| sets().all(|it| !quorums[b](it) || !(safe & one & it).is_empty()))
            })
        });
        let is_condensed =
            sets().all(|it| !(is_safe(0, 1, it) && is_safe(1, 2, it)) || is_safe(0, 2, it));
        let is_group = |a, b, c| sets().any(|it| is_safe(a, b, it) && !is_safe(a, c, it));
        let is_nested = !(is_group(1, 0, 2) && is_group(1, 2, 0));

        let expected =
            [is_valid, is_condensed, is_nested, false].iter().position(|it| !it).unwrap();
        let found =
            Cast::try_new(3, &text, false).err().map_or("sound".into(), |it| it.to_string());
        let words = ["not valid", "not condensed", "not nested", "sound"][expected];
        assert!(found.contains(words), "{text}\n{found}");
        verdicts[expected] += 1;
    }
    assert!(verdicts.iter().all(|count| *count > 20), "{verdicts:?}");
}

#[test]
fn the_report_says_who_agrees_under_which_liars() {
    let trust = Cast::new(4, CAUTIOUS_AND_BOLD).trust;
    let report = serde_json::to_value(trust.report()).unwrap();
    let expected = serde_json::json!({
        "learners": [
            { "name": "x", "depth": 2, "any_down": 1, "stopped_by": ["a", "b"] },
            { "name": "y", "depth": 1, "any_down": 1, "stopped_by": ["a", "b"] },
        ],
        "agreement": [
            { "learners": ["x", "x"], "while_honest": "a and b and c or 3 of (a, b, c, d)", "any_liars": 1, "broken_by": ["a", "b"] },
            { "learners": ["x", "y"], "while_honest": "a and b and c", "any_liars": 0, "broken_by": ["a"] },
            { "learners": ["y", "y"], "while_honest": "a and b and c", "any_liars": 0, "broken_by": ["a"] },
        ],
        "cases": [
            { "liars": [], "sets_of_liars": 2, "groups": [["x", "y"]], "unprotected": [] },
            { "liars": ["a"], "sets_of_liars": 3, "groups": [["x"]], "unprotected": ["y"] },
            { "liars": ["a", "b"], "sets_of_liars": 11, "groups": [], "unprotected": ["x", "y"] },
        ],
    });
    assert_eq!(report, expected);
    assert_eq!(trust.if_lying(&["c".into()]).unwrap().unprotected, ["y"]);
    assert!(trust.if_lying(&["e".into()]).is_err());
}

#[test]
fn the_largest_graph_is_checked_and_its_learners_have_43_locks() {
    let all = Vec::from_iter(Acceptors::first(16).members().map(|it| letter(it).to_string()));
    let mut graph = format!("teams.all16 = {all:?}\n");
    for learner in 0..8 {
        writeln!(graph, "learners.l{learner}.quorums = '15 of all16'").unwrap();
    }
    for last in 0..8 {
        let among = Vec::from_iter((0..=last).map(|learner| format!("l{learner}")));
        writeln!(graph, "[[safe]]\namong = {among:?}\nsets = '{} of all16'", last + 4).unwrap();
        writeln!(graph, "[[safe]]\namong = ['l{last}']\nsets = '3 of all16'").unwrap();
    }
    let report = Cast::new(16, &graph).trust.report();
    assert_eq!(report.learners.iter().map(|learner| learner.depth).sum::<usize>(), 43);
    assert!(refusal(17, CLASSIC).to_string().contains("17 acceptors"));
}

#[test]
fn a_formula_means_what_it_says_and_the_digest_covers_only_that() {
    let trust = Cast::new(4, &with_quorums("d and 2 of (a, b or c) or all of t")).trust;
    let is_quorum = |set: &Acceptors| trust.is_quorum(LearnerId(0), *set);
    let quorums: Vec<_> = Acceptors::every(4).filter(is_quorum).collect();
    assert_eq!(quorums, ["abc", "abd", "acd", "abcd"].map(acceptors));

    let digest = |graph: String| Cast::new(4, &graph).trust.digest();
    assert_eq!(
        digest(format!("quota = 9\n{}", with_quorums("a and 2 of (b,c,d)"))),
        trust.digest()
    );
    assert_ne!(digest(with_quorums("b and 2 of (a, c, d)")), trust.digest());
}

#[test]
fn each_mistake_in_a_file_is_named() {
    let nested = format!("{}a{}", "(".repeat(100_000), ")".repeat(100_000));
    let formulas = [
        ("", "the quorums of x: it ends where it needs an acceptor"),
        ("a b", "expected `and` or `or`, but found `b`"),
        ("e", "no acceptor is called `e`"),
        ("t", "t is a team; say how many"),
        ("2 of u", "no team is called `u`"),
        ("4 of t", "it asks for 4 of 3"),
        ("0 of t", "it asks for 0 of 3"),
        ("2 of (a, (a), b)", "the same member twice"),
        ("2 of (a, b", "it ends where it needs `)`"),
        (&nested, "too many parentheses"),
    ];
    let files = [
        (format!("ballot_time = '0s'\n{CLASSIC}"), "ballot_time must be"),
        (format!("quota = 0\n{CLASSIC}"), "quota must be"),
        (format!("ballot = '1s'\n{CLASSIC}"), "line 1: unknown field `ballot`"),
        (format!("teams.t = ['a', 'a']\n{CLASSIC}"), "the same member twice"),
        (format!("teams.a = ['b']\n{CLASSIC}"), "both an acceptor and a team"),
        (CLASSIC.replace("[\"x\"]", "['y']"), "table 1: no learner is called `y`"),
        (CLASSIC.replace("among", "between"), "`between` with two learners"),
        (CLASSIC.replace("learners.x", "learners.'x y'"), "`x y` is not 1 to 64 letters"),
    ];
    for (graph, words) in
        formulas.map(|(it, words)| (with_quorums(it), words)).into_iter().chain(files)
    {
        let error = refusal(4, &graph);
        assert!(matches!(&error, Error::Setup(text) if text.contains(words)), "{words}: {error}");
    }
}
