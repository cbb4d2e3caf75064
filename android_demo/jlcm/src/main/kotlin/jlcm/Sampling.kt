package jlcm

import java.util.PriorityQueue
import kotlin.math.exp
import kotlin.random.Random

/** How to choose the next token. What is not given has no effect. */
data class Sampling(
    /** 0 always takes the most likely token. */
    val temperature: Double = 0.0,
    /** 0 keeps every token. */
    val topK: Int = 0,
    val topP: Double = 1.0,
    val repetitionPenalty: Double = 1.0,
) {
    init {
        require(temperature >= 0 && topK >= 0 && topP > 0 && topP <= 1 && repetitionPenalty > 0) {
            "A sampling setting is out of its range"
        }
    }

    /** Applies the penalty for the tokens [seen] to [logits] in place. */
    internal fun choose(logits: FloatArray, seen: List<Int>, random: Random = Random): Int {
        val penalty = repetitionPenalty.toFloat()
        for (id in seen.toSet()) logits[id] *= if (logits[id] > 0) 1 / penalty else penalty
        val best = logits.argmax()
        if (temperature == 0.0) return best
        fun odds(id: Int) = exp((logits[id] - logits[best]) / temperature)

        val all = if (topK == 0) IntArray(logits.size) { it } else logits.top(topK)
        val total = all.sumOf(::odds)
        // All tokens below this come to less than top-p drops, so they need not be sorted.
        val negligible = (1 - topP) * total / all.size
        val ids = when (topP) {
            1.0 -> all
            else -> all.filter { odds(it) >= negligible }.sortedBy { -logits[it] }.toIntArray()
        }
        var sum = 0.0
        val totals = DoubleArray(ids.size) { (sum + odds(ids[it])).also { next -> sum = next } }
        val drawn = random.nextDouble() * (totals.find { it >= topP * total } ?: sum)
        return ids[totals.indexOfFirst { it >= drawn }]
    }

    companion object {
        /** For a checkpoint that has no settings of its own. */
        val USUAL = Sampling(temperature = 0.7, topK = 40, topP = 0.95, repetitionPenalty = 1.1)
    }
}

internal fun FloatArray.argmax() = indices.maxBy { this[it] }

/** The places of the [count] largest values, without sorting them all. */
private fun FloatArray.top(count: Int): IntArray {
    val heap = PriorityQueue<Int>(compareBy { this[it] })
    for (id in indices) {
        if (heap.size == count && this[id] <= this[heap.element()]) continue
        heap.add(id)
        if (heap.size > count) heap.remove()
    }
    return heap.toIntArray()
}
