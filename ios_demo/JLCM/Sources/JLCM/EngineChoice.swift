/// Runs a model on the first of several engines that works.
///
/// Core ML may load a model on a compute unit, and then fail to predict there or predict wrongly.
/// So where there is a choice, an engine must pass the self-check, and gives way when it fails.
final class EngineChoice {
    typealias Candidate = () throws -> any Engine

    /// Of the engine in use.
    let summary = Locked("")
    private let candidates: [Candidate]
    private let limits: Limits
    private let check: SelfCheck?
    private var chosen: TokenCache?
    private var untried: ArraySlice<Candidate> = []

    init(_ candidates: [Candidate], limits: Limits, check: SelfCheck?) throws {
        self.candidates = candidates
        self.limits = limits
        self.check = check
        _ = try cache()
    }

    /// After every engine has failed, this starts again from the first.
    func cache() throws -> TokenCache {
        if let chosen { return chosen }
        if untried.isEmpty { untried = candidates[...] }
        while true {
            do {
                let found = try trial(of: untried.removeFirst())
                chosen = found
                summary.value = found.engine.summary
                return found
            } catch {
                if untried.isEmpty { throw error }
            }
        }
    }

    /// As `TokenCache` gives them. An engine that takes over reads all of `ids` again.
    func logits(after ids: [Int], shouldStop: () -> Bool) throws -> [Float]? {
        try limits.admit(ids)  // No engine is to blame for that.
        while true {
            do {
                return try cache().logits(after: ids, shouldStop: shouldStop)
            } catch {
                if candidates.count > 1 { chosen = nil }  // Two may not fit in memory.
                if untried.isEmpty { throw error }
            }
        }
    }

    private func trial(of candidate: Candidate) throws -> TokenCache {
        let cache = try TokenCache(engine: candidate(), limits: limits)
        if candidates.count > 1, let fault = try check?.modelFault(in: cache) {
            throw ChatError(
                "The model is wrong on this device (\(cache.engine.summary): \(fault)). "
                    + "Export it with --to onnx.")
        }
        return cache
    }
}
