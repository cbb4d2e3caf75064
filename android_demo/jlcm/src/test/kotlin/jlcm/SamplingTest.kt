package jlcm

import kotlin.math.ln
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertEquals

class SamplingTest {
    private fun assertShares(
        expected: List<Double>,
        temperature: Double = 1.0,
        topK: Int = 0,
        topP: Double = 1.0,
    ) {
        val logits = floatArrayOf(ln(0.1f), ln(0.6f), ln(0.3f))
        val sampling = Sampling(temperature, topK, topP)
        val random = Random(0)
        val drawn = List(4000) { sampling.choose(logits, emptyList(), random) }
        for ((id, share) in expected.withIndex()) {
            assertEquals(share, drawn.count { it == id } / 4000.0, if (share == 0.0) 0.0 else 0.025)
        }
    }

    @Test
    fun `draws tokens as often as the model says`() = assertShares(listOf(0.1, 0.6, 0.3))

    @Test
    fun `half the temperature squares the odds`() =
        assertShares(listOf(1.0 / 46, 36.0 / 46, 9.0 / 46), temperature = 0.5)

    @Test
    fun `top-k and top-p drop the tail`() {
        assertShares(listOf(0.0, 2.0 / 3, 1.0 / 3), topK = 2)
        assertShares(listOf(0.0, 2.0 / 3, 1.0 / 3), topP = 0.7)
        assertShares(listOf(0.0, 1.0, 0.0), topP = 0.5)
    }

    @Test
    fun `the penalty lowers a seen token once, whatever its sign`() {
        val sampling = Sampling(temperature = 0.0, repetitionPenalty = 2.0)
        assertEquals(1, sampling.choose(floatArrayOf(3f, 2f), listOf(0)))
        assertEquals(1, sampling.choose(floatArrayOf(-2f, -3f), listOf(0)))
        assertEquals(0, sampling.choose(floatArrayOf(3f, 1f), listOf(0, 0)))
    }
}
