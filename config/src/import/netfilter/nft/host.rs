//! The comparisons that are about more than a header's fields: routes, marks and extension headers.

use serde_json::Value as Json;

use super::super::region::Field;
use super::super::ruleset::{Mark, Test};
use super::super::values::Values;
use super::super::words;
use super::list;
use super::test::word;
use crate::language::Family;

fn is_mark(json: &Json) -> bool {
    json["meta"]["key"] == "mark"
}

fn number(json: &Json) -> Option<u32> {
    words::number(&word(json)?, u32::MAX.into()).map(|number| number as u32)
}

pub fn comparison(body: &Json) -> Option<Test> {
    let (left, right) = (&body["left"], &body["right"]);
    let negated = ["==", "!="].iter().position(|operator| body["op"] == *operator)? == 1;
    if let Some(fib) = left.get("fib") {
        let flags: Vec<&str> = list(&fib["flags"]).iter().map(Json::as_str).collect::<Option<_>>()?;
        let is_about_source =
            flags.contains(&"saddr") && flags.iter().all(|it| ["saddr", "iif", "mark"].contains(it));
        (is_about_source && ["oif", "check"].contains(&fib["result"].as_str()?)).then_some(())?;
        let exists = right.as_bool().or((number(right) == Some(0)).then_some(false))?;
        let passing = Values::span(0, (!flags.contains(&"iif")).into());
        return Some(Test::Is(Field::Reverse, passing).negated_if(exists == negated));
    }
    if left["exthdr"]["name"] == "rt" && left["exthdr"]["field"] == "type" {
        let tests = vec![Test::Family(Family::V6), Test::Is(Field::Extension, Values::one(2))];
        return (!negated && number(right) == Some(0)).then(|| Test::Any(vec![tests]));
    }
    let mask =
        if is_mark(left) { u32::MAX } else { number(&left["&"][1]).filter(|_| is_mark(&left["&"][0]))? };
    Some(Test::Mark(Mark { mask, value: number(right)? }).negated_if(negated))
}

/// What `meta mark set` makes of the mark, if that does not depend on the rest of it.
pub fn new_mark(value: &Json) -> Option<Mark> {
    if let Some(value) = number(value) {
        return Some(Mark { mask: u32::MAX, value });
    }
    let kept = |json: &Json| {
        if is_mark(json) { Some(u32::MAX) } else { number(&json["&"][1]).filter(|_| is_mark(&json["&"][0])) }
    };
    match value.get("|").map(list) {
        Some([inner, bits]) => Some(Mark { mask: !kept(inner)? | number(bits)?, value: number(bits)? }),
        Some(_) => None,
        None => Some(Mark { mask: !kept(value)?, value: 0 }),
    }
}
