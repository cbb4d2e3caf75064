package jlcm

import ai.onnxruntime.OnnxJavaType
import ai.onnxruntime.OnnxTensor
import ai.onnxruntime.OrtEnvironment
import ai.onnxruntime.OrtSession
import jlcm.OnnxSignature.Type
import java.nio.ByteOrder
import java.nio.LongBuffer

private val environment get() = OrtEnvironment.getEnvironment()

internal object OnnxEngine : Engine {
    override val target = "onnx"

    override fun admit(manifest: Manifest) = OnnxSignature(manifest).admit(environment.version)

    override fun open(bundle: Bundle, threads: Int): Decoder {
        val owner = Owner()
        return runCatching { OnnxDecoder(bundle, threads, owner) }
            .onFailure { owner.close() }
            .getOrThrow()
    }
}

private class OnnxDecoder(bundle: Bundle, threads: Int, private val owner: Owner) : Decoder {
    private val signature = OnnxSignature(bundle.manifest)

    // The options hold the kernel's library open, so they must outlive the session.
    private val options = owner.own(OrtSession.SessionOptions()).apply {
        // A pattern is kept for every length of input, each with a block of its own.
        setMemoryPatternOptimization(false)
        setIntraOpNumThreads(threads)
        for ((key, value) in signature.settings(threads)) addConfigEntry(key, value)
        // The app's own library, never a copy that a bundle brings.
        if (signature.usesKernel) registerCustomOpLibrary("libjlcm_ops.so")
    }

    // Given a path, and not bytes, the runtime maps the weights from the file beside the graph.
    private val session =
        owner.own(environment.createSession(bundle.file(signature.model).path, options))

    private val state = signature.state.associateWith(::zeros)
    private val past = state.mapKeys { it.key.input }
    private val present = state.mapKeys { it.key.output }

    override fun step(tokens: List<Int>, position: Int): FloatArray = Owner().use { step ->
        val inputs = signature.inputs(tokens, position).mapValues { (_, input) ->
            val values = LongBuffer.wrap(input.values)
            step.own(OnnxTensor.createTensor(environment, values, input.shape))
        }
        // A result closes the outputs that it made, and leaves the pinned state alone.
        val result = step.own(session.run(inputs + past, setOf(signature.logits), present))
        val logits = (result.get(signature.logits).get() as OnnxTensor).floatBuffer
        FloatArray(logits.remaining()).also { logits.get(it) }
    }

    override fun close() = owner.close()

    private fun zeros(state: OnnxSignature.State): OnnxTensor {
        val bytes = Native.allocate(state.bytes).order(ByteOrder.nativeOrder())
        owner.own(AutoCloseable { Native.free(bytes) })
        val type = when (state.type) {
            Type.FLOAT32 -> OnnxJavaType.FLOAT
            Type.FLOAT16 -> OnnxJavaType.FLOAT16
            Type.INT8 -> OnnxJavaType.INT8
            Type.UINT8 -> OnnxJavaType.UINT8
        }
        return owner.own(OnnxTensor.createTensor(environment, bytes, state.shape, type))
    }
}

/** Closes native objects in the reverse of the order that they were made in. */
private class Owner : AutoCloseable {
    private val owned = ArrayDeque<AutoCloseable>()

    fun <T : AutoCloseable> own(value: T) = value.also(owned::addFirst)

    override fun close() {
        owned.forEach(AutoCloseable::close)
        owned.clear()
    }
}
