import Foundation

/// How to choose the next token. What is not given has no effect.
public struct Sampling: Equatable, Sendable {
    /// For a checkpoint that has no settings of its own.
    public static let usual = Sampling(
        temperature: 0.7, topK: 40, topP: 0.95, repetitionPenalty: 1.1)

    /// 0 always takes the most likely token.
    public let temperature: Double
    /// 0 keeps every token.
    public let topK: Int
    public let topP: Double
    public let repetitionPenalty: Float

    /// `Chat.send` refuses a value that is outside its range.
    public init(
        temperature: Double = 0, topK: Int = 0, topP: Double = 1, repetitionPenalty: Float = 1
    ) {
        self.temperature = temperature
        self.topK = topK
        self.topP = topP
        self.repetitionPenalty = repetitionPenalty
    }

    func checkRanges() throws {
        let limits = [
            ("temperature of 0 or more", temperature >= 0 && temperature.isFinite),
            ("topK of 0 or more", topK >= 0),
            ("topP above 0 and at most 1", topP > 0 && topP <= 1),
            ("repetitionPenalty above 0", repetitionPenalty > 0 && repetitionPenalty.isFinite),
        ]
        for (wanted, holds) in limits where !holds {
            throw ChatError("A sampling setting is out of its range. Give a \(wanted).")
        }
    }

    /// `draw` is a random number in 0..<1.
    func choose(from logits: [Float], seen: [Int], draw: Double) -> Int {
        var scores = logits
        for id in Set(seen) {
            scores[id] *= logits[id] > 0 ? 1 / repetitionPenalty : repetitionPenalty
        }
        let best = likeliest(1, of: scores)[0]
        if temperature == 0 { return best }
        func odds(_ id: Int) -> Double { exp(Double(scores[id] - scores[best]) / temperature) }

        var ids = topK == 0 ? Array(scores.indices) : likeliest(topK, of: scores)
        let total = ids.reduce(0) { $0 + odds($1) }
        if topP < 1 {
            // All tokens below this come to less than top-p drops, so they need not be sorted.
            let negligible = (1 - topP) * total / Double(ids.count)
            ids = ids.filter { odds($0) >= negligible }.sorted { scores[$0] > scores[$1] }
        }
        var sum = 0.0
        let running = ids.map { id in
            sum += odds(id)
            return sum
        }
        let nucleus = running.first(where: { $0 >= topP * total }) ?? sum
        return ids[running.firstIndex(where: { $0 >= draw * nucleus }) ?? 0]
    }
}

/// The ids of the highest scores, best first, without sorting the whole vocabulary.
func likeliest(_ count: Int, of scores: [Float]) -> [Int] {
    var best: [Int] = []
    for (id, score) in scores.enumerated() {
        if best.count == count {
            if score <= scores[best[count - 1]] { continue }
            best.removeLast()
        }
        let place = best.firstIndex(where: { scores[$0] < score }) ?? best.count
        best.insert(id, at: place)
    }
    return best
}
