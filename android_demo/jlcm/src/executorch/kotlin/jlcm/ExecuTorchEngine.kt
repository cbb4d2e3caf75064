package jlcm

import org.pytorch.executorch.EValue
import org.pytorch.executorch.ExecuTorchRuntime
import org.pytorch.executorch.Module
import org.pytorch.executorch.Tensor

internal fun createEngine(): Engine = ExecuTorchEngine

private object ExecuTorchEngine : Engine {
    override val target = "executorch"

    override fun admit(manifest: Manifest) =
        ExecuTorchSignature(manifest).admit(ExecuTorchRuntime.getRegisteredOps().toSet())

    override fun open(bundle: Bundle, threads: Int): Decoder = ExecuTorchDecoder(bundle, threads)
}

private class ExecuTorchDecoder(bundle: Bundle, threads: Int) : Decoder {
    private val signature = ExecuTorchSignature(bundle.manifest)

    // The default mode would read the whole file into memory.
    private val module =
        Module.load(bundle.file(signature.model).path, Module.LOAD_MODE_MMAP, threads)

    init {
        runCatching { module.loadMethod(signature.method) }.onFailure { close() }.getOrThrow()
    }

    override fun step(tokens: List<Int>, position: Int): FloatArray {
        val inputs = signature.inputs(tokens, position).map { Tensor.fromBlob(it.values, it.shape) }
        val values = Array(inputs.size) { EValue.from(inputs[it]) }
        return module.execute(signature.method, *values).single().toTensor().dataAsFloatArray
    }

    override fun close() = module.destroy()
}
