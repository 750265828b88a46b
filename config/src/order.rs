//! The closure of a "directly above" relation, for levels and for inherited roles.

use crate::bits::Bits;

/// For each node, itself and all that it reaches; or else one cycle, with its first node repeated
/// at the end.
pub(crate) fn closure(edges: &[Vec<usize>]) -> Result<Vec<Bits>, Vec<usize>> {
    let mut reached: Vec<Option<Bits>> = vec![None; edges.len()];
    let mut entered = vec![false; edges.len()];
    for start in 0..edges.len() {
        // An explicit stack, because a chain may be thousands long.
        let mut path = vec![start];
        while let Some(&node) = path.last() {
            entered[node] = true;
            match edges[node].iter().find(|&&next| reached[next].is_none()) {
                Some(&next) if entered[next] => {
                    path.push(next);
                    return Err(path.into_iter().skip_while(|&step| step != next).collect());
                }
                Some(&next) => path.push(next),
                None => {
                    let mut all = Bits::new(edges.len());
                    all.insert(node);
                    let below = edges[node].iter().filter_map(|&next| reached[next].as_ref());
                    below.for_each(|bits| all.merge(bits));
                    reached[node] = Some(all);
                    path.pop();
                }
            }
        }
    }
    Ok(reached.into_iter().flatten().collect())
}

/// What [`closure`] gives when there are no edges. Checking goes on with it after a cycle.
pub(crate) fn unrelated(count: usize) -> Vec<Bits> {
    (0..count).map(|node| Bits::from_fn(count, |other| other == node)).collect()
}
