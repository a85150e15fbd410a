//! Rewrites `$nor` with other operators. Any node of a cluster may send a scheduled push, and the first
//! release cannot read a query that has `$nor`.

use serde_json::{Value, json};

use super::parser::has_operators;

/// An equivalent of a valid query without `$nor`. Returns `None` if the query negates an operator that
/// has no opposite, such as `$lt`: `$gte` would leave out the installations that lack the field.
pub(crate) fn without_nor(query: &Value) -> Option<Value> {
    rewrite(query, false)
}

/// Applies De Morgan's laws.
fn rewrite(query: &Value, is_negated: bool) -> Option<Value> {
    let mut parts = Vec::new();
    for (name, wanted) in query.as_object()? {
        let branches = |is_negated| {
            let each = wanted.as_array()?.iter();
            each.map(|branch| rewrite(branch, is_negated))
                .collect::<Option<Vec<_>>>()
        };
        match name.as_str() {
            "$and" => parts.push(join(branches(is_negated)?, is_negated)),
            "$or" => parts.push(join(branches(is_negated)?, !is_negated)),
            "$nor" => parts.push(join(branches(!is_negated)?, is_negated)),
            _ if !is_negated => parts.push(json!({ name: wanted })),
            _ => match wanted.as_object().filter(|wanted| has_operators(wanted)) {
                None => parts.push(json!({ name: { "$ne": wanted } })),
                Some(operators) => {
                    for (operator, operand) in operators {
                        parts.push(json!({ name: opposite(operator, operand)? }));
                    }
                }
            },
        }
    }
    Some(join(parts, is_negated))
}

fn opposite(operator: &str, operand: &Value) -> Option<Value> {
    Some(match operator {
        "$eq" => json!({ "$ne": operand }),
        "$ne" => json!({ "$eq": operand }),
        "$in" => json!({ "$nin": operand }),
        "$nin" => json!({ "$in": operand }),
        "$exists" => json!({ "$exists": !operand.as_bool()? }),
        _ => return None,
    })
}

/// A query that needs any of the parts, or else all of them.
fn join(mut parts: Vec<Value>, is_any: bool) -> Value {
    match (parts.len(), is_any) {
        (0, true) => json!({ "objectId": { "$in": [] } }),
        (0, false) => json!({}),
        (1, _) => parts.remove(0),
        (_, true) => json!({ "$or": parts }),
        (_, false) => json!({ "$and": parts }),
    }
}
